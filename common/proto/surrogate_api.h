/*
 * The client side of the surrogate's HTTP API. These functions build requests and parse replies, and do
 * no I/O; surrogate_call.h sends them. docs/internals/surrogate-protocol.md gives the formats. Call
 * sodium_init first.
 *
 * Send a request to the surrogate's URL (without a final slash) followed by `path`, with a
 * Content-Length. Refuse a reply longer than `reply_max`. Then call surrogate_status, and parse the body
 * only if that returns 0.
 */
#pragma once

#include "common/proto/blob.h"

enum {
	SURROGATE_PORT = 7421,
	SURROGATE_ID_SIZE = 16,
	/* The ids that one surrogate gives out all end in the same bytes, its mark. Version 0.1.0 has none.
	 */
	SURROGATE_MARK_SIZE = 6,
	SURROGATE_MARK_OFFSET = SURROGATE_ID_SIZE - SURROGATE_MARK_SIZE,
	SURROGATE_KEY_SIZE = 32,
	STAGE_BLOBS_MAX = 512, /* in one request, like the next four */
	STAGE_BYTES_MAX = 16 * 1024 * 1024,
	UNSTAGE_BLOBS_MAX = 512,
	ADOPT_BLOBS_MAX = 512,
	GET_BLOBS_MAX = 256,
	UPLOADS_MAX = 16,     /* stage requests in flight for one registration */
	REPLAY_WINDOW = 1024, /* a request may be overtaken by fewer than this many from its sender */
};

#define SURROGATE_SERVICE "_stagefs._tcp" /* over mDNS; a TXT record "url=" overrides the address */

/* The bytes that a blob counts against a quota: whole disk blocks, plus an inode and a name. */
uint64_t surrogate_charge(size_t blob_size);

enum surrogate_sender { SENDER_CLIENT, SENDER_PUMP, SENDERS };

/*
 * What the client or the pump needs to sign requests for one registration. Use it from one thread at a
 * time. `key` is secret.
 */
struct surrogate_session {
	uint8_t id[SURROGATE_ID_SIZE];
	uint8_t key[SURROGATE_KEY_SIZE];
	uint8_t sender;
	uint64_t counter; /* of the latest request; need not be stored */
};

/* Starts a session for an existing registration: one that was stored, or received from the client. */
void surrogate_session_init(struct surrogate_session *session, const uint8_t id[SURROGATE_ID_SIZE],
			    const uint8_t key[SURROGATE_KEY_SIZE], enum surrogate_sender sender);

/*
 * A registration's quota and lease as the surrogate reports them, clamped to sane bounds. `quota` may
 * shrink, even to below `used`.
 */
struct surrogate_terms {
	uint64_t quota, used; /* sums of surrogate_charge; at most 1 PiB */
	uint64_t blobs;	      /* how many it holds for this registration */
	int64_t lease;	      /* time left, from 1 s to 30 days; renew, stage and adopt restart it */
};

/* A signed request can be sent only once. To retry, build it again. */
struct surrogate_request {
	const char *method; /* "GET" or "POST" */
	char path[128];	    /* starts with a slash */
	char header[256];   /* one "Name: value" line to add, or "" */
	GByteArray *body;   /* NULL for a GET */
	size_t reply_max;   /* allows for an error page */
};

void surrogate_request_clear(struct surrogate_request *request);

/*
 * Returns 0 for a success, or, with *why (which never quotes the surrogate):
 *   -ENOKEY    the registration is unknown (it ended, or the surrogate lost it): register again
 *   -EAGAIN    the counter was stale; `session`, unless NULL, has caught up: build the request again
 *   -EDQUOT    the batch would pass the quota; nothing of it was stored
 *   -ENOSPC    the surrogate is full; nothing was stored. Renew to learn the new quota
 *   -EACCES    it wants an access token, or another one
 *   -EBUSY     too many registrations or uploads; try later
 *   -ENOENT    no such blob
 *   -EMSGSIZE  the request is too large, perhaps for a proxy in front: send smaller batches
 *   -EPROTO    anything else
 */
int surrogate_status(struct surrogate_session *session, long status, const void *body, size_t size,
		     char **why);

/* The key pair for one registration. */
struct surrogate_keypair {
	uint8_t public_key[32], secret_key[32];
};

/* Fills `applicant` with fresh keys. `token` is the operator's, or NULL; only a proof of it is sent. */
void surrogate_register(struct surrogate_request *request, struct surrogate_keypair *applicant,
			const char *token);

/* Starts a SENDER_CLIENT session. This and the other parsers return 0 or -EPROTO. */
int surrogate_parse_registration(const struct surrogate_keypair *applicant, const void *body, size_t size,
				 struct surrogate_session *session, struct surrogate_terms *terms);

void surrogate_renew(struct surrogate_request *request, struct surrogate_session *session);
void surrogate_deregister(struct surrogate_request *request, struct surrogate_session *session);

/* `blobs` holds the `count` blobs end to end, as blob_seal leaves them, and is copied. All or nothing. */
void surrogate_stage(struct surrogate_request *request, struct surrogate_session *session,
		     const struct blob_name *names, size_t count, const void *blobs);

/* Uses only the hashes of `names`. The surrogate ignores blobs that it does not have. */
void surrogate_unstage(struct surrogate_request *request, struct surrogate_session *session,
		       const struct blob_name *names, size_t count);

/* Parses the reply to renew, stage or unstage. The reply to deregister is empty. */
int surrogate_parse_terms(const void *body, size_t size, struct surrogate_terms *terms);

/*
 * Asks for blobs that the surrogate holds for other registrations to be added to this one. Uses only the
 * hashes of `names`. Version 0.1.0 lacks the call, so surrogate_status gives -ENOENT. It hangs up without
 * reading the body, which may reset the connection; with a `count` of 0 its answer always arrives.
 */
void surrogate_adopt(struct surrogate_request *request, struct surrogate_session *session,
		     const struct blob_name *names, size_t count);

/* The reply has one of these for each blob. */
enum adoption_answer { BLOB_LACKING, BLOB_ADOPTED, BLOB_HELD_BEFORE };

/*
 * Sets adopted[i] to whether this request added the blob names[i] to the registration. One that it held
 * before does not count: it belongs to another ticket, or is about to be unstaged.
 */
int surrogate_parse_adoption(const void *body, size_t size, bool *adopted, size_t count,
			     struct surrogate_terms *terms);

/* Asks for the hashes of all blobs held, expecting no more than `blobs_max`. */
void surrogate_list(struct surrogate_request *request, struct surrogate_session *session, size_t blobs_max);

/* The body is then *count hashes end to end, in no order. */
int surrogate_parse_list(const void *body, size_t size, size_t *count);

/* The reply's body is the blob, to be given to blob_open. Gets need no session. */
void surrogate_get(struct surrogate_request *request, const uint8_t id[SURROGATE_ID_SIZE],
		   const struct blob_name *name);

/* The reply streams a record for each name, in order. */
void surrogate_get_many(struct surrogate_request *request, const uint8_t id[SURROGATE_ID_SIZE],
			const struct blob_name *names, size_t count);

/*
 * Parses the next record from the part of that reply received so far. Returns 0 with *blob pointing at
 * name->size unverified bytes in the buffer; -ENOENT if the surrogate lacks the blob; -EAGAIN, having
 * consumed nothing, if the record is incomplete; or -EPROTO if its size is wrong.
 */
int surrogate_parse_next_blob(struct reader *in, const struct blob_name *name, const uint8_t **blob);
