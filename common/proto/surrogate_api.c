#include "common/proto/surrogate_api.h"

#include <errno.h>
#include <sodium.h>
#include <stdio.h>
#include <string.h>

#include "common/base/clock.h"
#include "common/base/log.h"
#include "common/base/units.h"
#include "common/proto/surrogate_auth.h"

enum { DISK_BLOCK = 4096, INODE_AND_NAME = 512, ERROR_PAGE_MAX = 4096 };

#define QUOTA_MAX (MIB * GIB)
#define COUNTER_MAX (UINT64_C(1) << 62)

uint64_t surrogate_charge(size_t blob_size)
{
	return ((uint64_t)blob_size + DISK_BLOCK - 1) / DISK_BLOCK * DISK_BLOCK + INODE_AND_NAME;
}

void surrogate_session_init(struct surrogate_session *session, const uint8_t id[SURROGATE_ID_SIZE],
			    const uint8_t key[SURROGATE_KEY_SIZE], enum surrogate_sender sender)
{
	memmove(session->id, id, SURROGATE_ID_SIZE);
	memmove(session->key, key, SURROGATE_KEY_SIZE);
	session->sender = sender;
	/*
	 * Start from the clock, which is likely above any counter used before. If not, one request is
	 * retried.
	 */
	session->counter = MAX(clock_wall(), 0) / 1000;
}

void surrogate_request_clear(struct surrogate_request *request)
{
	g_clear_pointer(&request->body, g_byte_array_unref);
}

/* Handles a "replay N" refusal, where N is the highest counter that the surrogate has seen. */
static int catch_up(struct surrogate_session *session, const char *text, char **why)
{
	if (!g_str_has_prefix(text, "replay "))
		return fail(why, -EPROTO, "its reply makes no sense; check that the URL is a surrogate's");
	uint64_t seen = g_ascii_strtoull(text + strlen("replay "), NULL, 10);
	if (session && seen < COUNTER_MAX)
		session->counter = MAX(session->counter, seen);
	return fail(why, -EAGAIN, "it took the request for a replay");
}

int surrogate_status(struct surrogate_session *session, long status, const void *body, size_t size,
		     char **why)
{
	char text[32] = "";
	if (size)
		memcpy(text, body, MIN(size, sizeof text - 1));
	switch (status) {
	case 200:
		return 0;
	case 401:
		return fail(why, -EACCES, "it needs an access token, or another one; ask its operator");
	case 404:
		return fail(why, -ENOENT, "it does not have what was asked for");
	case 409:
		return catch_up(session, text, why);
	case 410:
		return fail(why, -ENOKEY, "it has restarted, or the lease has run out");
	case 413:
		return fail(why, -EMSGSIZE, "the request is too large for it, or for a proxy in front of it");
	case 429:
	case 503:
		return fail(why, -EBUSY, "it is too busy for now");
	case 507:
		if (g_str_has_prefix(text, "quota"))
			return fail(why, -EDQUOT, "the quota is full");
		return fail(why, -ENOSPC, "it is out of space");
	default:
		return fail(why, -EPROTO, "it answered with HTTP status %ld", status);
	}
}

static void start_post(struct surrogate_request *request, const char *call, size_t body_size)
{
	*request = (struct surrogate_request){
		.method = "POST",
		.body = g_byte_array_sized_new(MAX(body_size, 1)),
		.reply_max = ERROR_PAGE_MAX,
	};
	snprintf(request->path, sizeof request->path, "/v1/%s", call);
}

/* Signs the request with the digest of the body so far. `more` bytes are still to be appended. */
static void sign(struct surrogate_request *request, struct surrogate_session *session, size_t more)
{
	struct credential credential = {.sender = session->sender, .counter = ++session->counter};
	const GByteArray *body = request->body;
	char text[CREDENTIAL_TEXT_SIZE];
	memcpy(credential.id, session->id, SURROGATE_ID_SIZE);
	crypto_generichash(credential.digest, DIGEST_SIZE, body->data, body->len, NULL, 0);
	credential_mac(&credential, session->key, strrchr(request->path, '/') + 1, body->len + more,
		       credential.mac);
	credential_format(&credential, text);
	snprintf(request->header, sizeof request->header, AUTH_HEADER ": %s", text);
}

void surrogate_register(struct surrogate_request *request, struct surrogate_keypair *applicant,
			const char *token)
{
	crypto_box_keypair(applicant->public_key, applicant->secret_key);
	start_post(request, "register", sizeof applicant->public_key);
	wire_put_raw(request->body, applicant->public_key, sizeof applicant->public_key);
	if (!token || !*token)
		return;
	uint8_t proof[DIGEST_SIZE];
	char text[2 * DIGEST_SIZE + 1];
	token_proof(token, applicant->public_key, proof);
	snprintf(request->header, sizeof request->header, TOKEN_HEADER ": %s",
		 sodium_bin2hex(text, sizeof text, proof, sizeof proof));
}

static uint64_t get_at_most(struct reader *in, uint64_t max)
{
	uint64_t value = wire_get_u64(in);
	return MIN(value, max);
}

static void get_terms(struct reader *in, struct surrogate_terms *terms)
{
	terms->quota = get_at_most(in, QUOTA_MAX);
	terms->used = get_at_most(in, QUOTA_MAX);
	terms->blobs = get_at_most(in, terms->used / surrogate_charge(1));
	int64_t lease = (int64_t)get_at_most(in, 30 * DAY / MILLISECOND) * MILLISECOND;
	terms->lease = MAX(lease, SECOND);
}

int surrogate_parse_registration(const struct surrogate_keypair *applicant, const void *body, size_t size,
				 struct surrogate_session *session, struct surrogate_terms *terms)
{
	uint8_t id[SURROGATE_ID_SIZE], key[SURROGATE_KEY_SIZE], box[crypto_box_SEALBYTES + sizeof key];
	struct reader in = wire_reader(body, size);
	wire_get_raw(&in, id, sizeof id);
	wire_get_raw(&in, box, sizeof box);
	get_terms(&in, terms);
	if (!wire_done(&in) ||
	    crypto_box_seal_open(key, box, sizeof box, applicant->public_key, applicant->secret_key))
		return -EPROTO;
	surrogate_session_init(session, id, key, SENDER_CLIENT);
	return 0;
}

int surrogate_parse_terms(const void *body, size_t size, struct surrogate_terms *terms)
{
	struct reader in = wire_reader(body, size);
	struct surrogate_terms parsed;
	get_terms(&in, &parsed);
	if (!wire_done(&in))
		return -EPROTO;
	*terms = parsed;
	return 0;
}

void surrogate_renew(struct surrogate_request *request, struct surrogate_session *session)
{
	start_post(request, "renew", 0);
	sign(request, session, 0);
}

void surrogate_deregister(struct surrogate_request *request, struct surrogate_session *session)
{
	start_post(request, "deregister", 0);
	sign(request, session, 0);
}

static size_t total_size(const struct blob_name *names, size_t count)
{
	size_t size = 0;
	for (size_t i = 0; i < count; i++)
		size += names[i].size;
	return size;
}

static void put_hashes(GByteArray *out, const struct blob_name *names, size_t count)
{
	for (size_t i = 0; i < count; i++)
		wire_put_raw(out, names[i].hash, BLOB_HASH_SIZE);
}

void surrogate_stage(struct surrogate_request *request, struct surrogate_session *session,
		     const struct blob_name *names, size_t count, const void *blobs)
{
	size_t size = total_size(names, count);
	start_post(request, "stage", sizeof(uint32_t) + count * MANIFEST_ENTRY_SIZE + size);
	wire_put_u32(request->body, count);
	for (size_t i = 0; i < count; i++) {
		wire_put_raw(request->body, names[i].hash, BLOB_HASH_SIZE);
		wire_put_u32(request->body, names[i].size);
	}
	sign(request, session, size);
	wire_put_raw(request->body, blobs, size);
}

void surrogate_unstage(struct surrogate_request *request, struct surrogate_session *session,
		       const struct blob_name *names, size_t count)
{
	start_post(request, "unstage", count * BLOB_HASH_SIZE);
	put_hashes(request->body, names, count);
	sign(request, session, 0);
}

void surrogate_adopt(struct surrogate_request *request, struct surrogate_session *session,
		     const struct blob_name *names, size_t count)
{
	start_post(request, "adopt", count * BLOB_HASH_SIZE);
	put_hashes(request->body, names, count);
	sign(request, session, 0);
}

int surrogate_parse_adoption(const void *body, size_t size, bool *adopted, size_t count,
			     struct surrogate_terms *terms)
{
	struct reader in = wire_reader(body, size);
	for (size_t i = 0; i < count; i++) {
		uint8_t answer = wire_get_u8(&in);
		wire_require(&in, answer <= BLOB_HELD_BEFORE);
		adopted[i] = answer == BLOB_ADOPTED;
	}
	return in.failed ? -EPROTO : surrogate_parse_terms(in.data, in.left, terms);
}

void surrogate_list(struct surrogate_request *request, struct surrogate_session *session, size_t blobs_max)
{
	start_post(request, "list", 0);
	request->reply_max += MIN(blobs_max, SIZE_MAX / 2 / BLOB_HASH_SIZE) * BLOB_HASH_SIZE;
	sign(request, session, 0);
}

int surrogate_parse_list(const void *body, size_t size, size_t *count)
{
	(void)body; /* any bytes make a hash */
	*count = size / BLOB_HASH_SIZE;
	return size % BLOB_HASH_SIZE ? -EPROTO : 0;
}

static void append_hex(struct surrogate_request *request, const uint8_t *bytes, size_t size)
{
	size_t length = g_strlcat(request->path, "/", sizeof request->path);
	sodium_bin2hex(request->path + length, sizeof request->path - length, bytes, size);
}

void surrogate_get(struct surrogate_request *request, const uint8_t id[SURROGATE_ID_SIZE],
		   const struct blob_name *name)
{
	*request = (struct surrogate_request){
		.method = "GET",
		.path = "/v1/blobs",
		.reply_max = MAX(name->size, ERROR_PAGE_MAX),
	};
	append_hex(request, id, SURROGATE_ID_SIZE);
	append_hex(request, name->hash, BLOB_HASH_SIZE);
}

void surrogate_get_many(struct surrogate_request *request, const uint8_t id[SURROGATE_ID_SIZE],
			const struct blob_name *names, size_t count)
{
	start_post(request, "blobs", count * BLOB_HASH_SIZE);
	append_hex(request, id, SURROGATE_ID_SIZE);
	put_hashes(request->body, names, count);
	request->reply_max = MAX(count * sizeof(uint32_t) + total_size(names, count), ERROR_PAGE_MAX);
}

int surrogate_parse_next_blob(struct reader *in, const struct blob_name *name, const uint8_t **blob)
{
	struct reader ahead = *in;
	size_t size = wire_get_u32(&ahead);
	if (ahead.failed)
		return -EAGAIN;
	if (size && size != name->size)
		return -EPROTO;
	if (ahead.left < size)
		return -EAGAIN;
	*blob = wire_get_bytes(in, size, &size);
	return size ? 0 : -ENOENT;
}
