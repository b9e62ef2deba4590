/*
 * The messages by which a client has the pump stage files on a surrogate. They use the notation of
 * protocol.h, and all have message tag 0.
 *
 * The unit of staging is a part: up to PART_CHUNKS_MAX chunks of one file. The client sends an order for
 * each part. The pump answers every order with exactly one ticket, which on success holds a new key and the
 * hashes of the blobs sealed under it. If the pump cannot reach the surrogate, it sends the sealed blobs to
 * the client to upload (a relay).
 *
 * With FEATURE_DELTAS an order says what to do with each chunk, so only chunks that have changed are sealed.
 * With FEATURE_ADOPTION it may be answered with blobs that the surrogate holds for another registration.
 * With FEATURE_BUCKETS a target may be a bucket. Its blobs are uploaded in packs, and tickets give their
 * places.
 */
#pragma once

#include "common/proto/surrogate_api.h"
#include "common/s3/client.h"

#define PART_SIZE ((uint64_t)PART_CHUNKS_MAX * CHUNK_SIZE)

enum {
	URL_MAX = 1024,
	TARGETS_MAX = 64,		     /* known to the pump at a time, for one client */
	ORDERS_MAX = 4096,		     /* without a ticket yet */
	ORDERS_MAX_WITH_BUCKETS = 32 * 1024, /* for a bucket, so that tiny files can fill a pack */
	BLOB_NAME_SIZE = BLOB_HASH_SIZE + 4, /* without a place */
	/*
	 * Limits of one upload, direct or relayed. With its manifest it fits nginx's default limit of 1 MiB.
	 */
	BATCH_BLOBS_MAX = 256,
	BATCH_BYTES_MAX = 14 * BLOB_MAX,
	BATCHES_MAX = 12,	     /* under way for one target */
	PACK_FULL = 6 * 1024 * 1024, /* a pack takes no more batches once it has this many bytes */
	PACK_MAX = PACK_FULL + BATCH_BYTES_MAX,
};

enum staging_message {
	/* Client: struct target. It comes before any order that names it. */
	MSG_TARGET = MSG_STAGING_FIRST,
	/* Client: u64 lease of a target that it no longer uses. Its orders end as TICKET_CANCELLED. */
	MSG_RETIRE,
	/* Client: u64 bytes a second that staging may take, or 0 for no cap. */
	MSG_RATE,
	/* Client: struct order... */
	MSG_STAGE,
	/* Client: u64 tag... of orders that are no longer wanted. */
	MSG_CANCEL,
	/* Pump, on LANE_NAMES: struct ticket... */
	MSG_TICKET,
	/* Pump, on LANE_BULK: struct relayed_batch, for the client to upload or adopt. */
	MSG_RELAY,
	/* Client: u64 tag of that batch, u32 error. After an adoption with no error, a u8 for each blob: 1 if
	   it was adopted. */
	MSG_RELAYED,
	/* Client, with FEATURE_DELTAS: like MSG_STAGE, and each order is followed by its requests. */
	MSG_STAGE_CHUNKS,
	/* Pump, for those orders: like MSG_TICKET, and each ticket is followed by its results. */
	MSG_CHUNK_TICKET,
	/*
	 * Client, with FEATURE_ADOPTION: what it has sealed itself, for other laptops to adopt. For each
	 * part, the registration's id, the order, and the good ticket with its results.
	 */
	MSG_SEALED,
	/*
	 * Pump, on LANE_BULK, for a bucket: struct relayed_piece. The client answers each with MSG_RELAYED,
	 * and a pack's last piece only when it has uploaded the pack.
	 */
	MSG_RELAY_PIECE,
	/* Pump: u64 lease of a bucket, and the struct s3_counts of its requests since the last such message.
	 */
	MSG_BUCKET_COUNTS,
};

/* Where to stage: the client's registration with a surrogate, handed to the pump. */
struct target {
	uint64_t lease;	 /* the number by which the client refers to it; never 0 */
	bool discovered; /* not chosen by the user, so the pump may only connect to global addresses */
	const char *url; /* borrowed */
	uint8_t id[SURROGATE_ID_SIZE], key[SURROGATE_KEY_SIZE];
	const uint8_t *bucket; /* borrowed: a valid struct bucket_access in its wire form, or NULL */
	size_t bucket_size;
};

void target_put(GByteArray *out, const struct target *target);
void target_get(struct reader *in, struct target *target);

/* What to do with one chunk of a part. With no flag, the chunk is not read. */
enum {
	WANT_COMPARED = 1,
	WANT_SEALED = 2,
	MAY_ADOPT = 4, /* with WANT_SEALED: a blob that was sealed for another registration will do */
};
struct chunk_request {
	uint8_t flags;
	uint8_t digest[CHUNK_DIGEST_SIZE]; /* with WANT_COMPARED: of the chunk that the client has a blob for
					    */
};

enum chunk_outcome {
	CHUNK_LEFT_OUT, /* it was not to be sealed, and is none of the following */
	CHUNK_SAME,	/* it has the request's digest */
	CHUNK_ZEROS,	/* a hole, or only zeroes: it needs no blob */
	CHUNK_SEALED,
};
struct chunk_result {
	uint8_t outcome;
	uint8_t digest[CHUNK_DIGEST_SIZE]; /* with CHUNK_SEALED */
	bool is_adopted; /* likewise; the blob is then under `key`, and not under the ticket's */
	uint8_t key[BLOB_KEY_SIZE];
};

/* Decides from a chunk's bytes what becomes of it. `size` is not 0. With CHUNK_SEALED, the caller is to seal
 * it. */
struct chunk_result chunk_examine(const struct chunk_request *request, const uint8_t *plain, size_t size);

/* A request to stage one part on the target `lease`. `tag` numbers the order, and its ticket repeats that. */
struct order {
	uint64_t tag, lease;
	bool urgent;
	const char *path;	    /* borrowed */
	uint64_t id, version, size; /* of the whole file */
	uint64_t part;
};

void order_put(GByteArray *out, const struct order *order);
void order_get(struct reader *in, struct order *order);

/* One for each chunk of the order's part: u8 flags, and with WANT_COMPARED the digest. */
void chunk_requests_put(GByteArray *out, const struct order *order, const struct chunk_request *requests);
void chunk_requests_get(struct reader *in, const struct order *order, struct chunk_request *requests);

enum ticket_outcome {
	TICKET_GOOD,
	TICKET_READ_FAILED,   /* the file could not be read; ESTALE if it is not the version ordered */
	TICKET_UPLOAD_FAILED, /* the upload to the surrogate failed */
	TICKET_CANCELLED,
};

/*
 * The answer to an order. With TICKET_GOOD, `names` has a blob for each chunk that was sealed, which after
 * MSG_STAGE is every chunk of the part. Otherwise it lists the blobs that may have been left on the
 * surrogate.
 */
struct ticket {
	uint64_t tag;
	uint8_t outcome;
	uint32_t error;
	uint8_t key[BLOB_KEY_SIZE];
	uint32_t count;
	struct blob_name names[PART_CHUNKS_MAX];

	/* A good ticket in MSG_CHUNK_TICKET has one of these two. */
	uint64_t hole_parts;   /* so many parts, from the one ordered, lie wholly in a hole */
	uint32_t result_count; /* one for each chunk of the part */
	struct chunk_result results[PART_CHUNKS_MAX];
};

void ticket_put(GByteArray *out, const struct ticket *ticket);
void ticket_get(struct reader *in, struct ticket *ticket); /* clears the results */

/* The key of a chunk that has a blob in the ticket. */
const uint8_t *ticket_key(const struct ticket *ticket, unsigned chunk);

/*
 * u64 hole_parts, u32 result_count, and for each result u8 outcome, and with CHUNK_SEALED the digest. An
 * adopted chunk has the outcome 4, its digest and its key; or 5 and its digest, if it shares the key of the
 * adopted chunk before it.
 */
void ticket_put_results(GByteArray *out, const struct ticket *ticket);
void ticket_get_results(struct reader *in, struct ticket *ticket);

/* Blobs that the client uploads on the pump's behalf. If `size` is 0, it is to adopt them instead. */
struct relayed_batch {
	uint64_t tag, lease;
	uint32_t count;
	struct blob_name names[BATCH_BLOBS_MAX];
	const uint8_t *blobs; /* end to end; borrowed */
	size_t size;
};

void relayed_batch_put(GByteArray *out, const struct relayed_batch *batch);
void relayed_batch_get(struct reader *in, struct relayed_batch *batch);

/* The next bytes of a pack that the client uploads on the pump's behalf. */
struct relayed_piece {
	uint64_t tag, lease, pack;
	uint32_t pack_size, offset;
	const uint8_t *bytes; /* borrowed */
	size_t size;
};

void relayed_piece_put(GByteArray *out, const struct relayed_piece *piece);
void relayed_piece_get(struct reader *in, struct relayed_piece *piece);

/* Six u64: the puts, gets, lists and deletes, and the bytes sent and received. The second adds them to *sum.
 */
void request_counts_put(GByteArray *out, const struct s3_counts *now, const struct s3_counts *before);
void request_counts_add(struct reader *in, struct s3_counts *sum);

/* The hash, then the u32 size. If the top bit of that is set, u64 pack and u32 offset follow. */
void blob_name_put(GByteArray *out, const struct blob_name *name);
void blob_name_get(struct reader *in, struct blob_name *name);

/* How many parts a file of `size` bytes has, and the bytes and chunks in one of them (0 past the end). */
uint64_t part_count(uint64_t size);
uint64_t part_bytes(uint64_t size, uint64_t part);
unsigned part_chunks(uint64_t size, uint64_t part);

/* The length of a chunk, counted from the start of its part; 0 past the end of the file. */
size_t part_chunk_size(uint64_t size, uint64_t part, unsigned chunk);
