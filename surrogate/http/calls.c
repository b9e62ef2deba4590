#include <sodium.h>

#include "surrogate/http/adoption.h"
#include "surrogate/http/handlers.h"

static enum MHD_Result reply_with_terms(struct exchange *exchange, struct tenant *tenant, GByteArray *start)
{
	g_autoptr(GByteArray) out = start ? start : g_byte_array_new();
	if (tenant_has_ended(tenant))
		return exchange_refuse(exchange, REFUSE_UNKNOWN);
	struct surrogate_terms terms = tenant_terms(tenant);
	wire_put_u64(out, terms.quota);
	wire_put_u64(out, terms.used);
	wire_put_u64(out, terms.blobs);
	wire_put_u64(out, (terms.lease + MILLISECOND - 1) / MILLISECOND);
	return exchange_reply(exchange, TYPE_BINARY, out->data, out->len);
}

static bool knows_token(const struct exchange *exchange, const uint8_t *public_key)
{
	const char *token = exchange->service->options->token,
		   *text = exchange_header(exchange, TOKEN_HEADER);
	uint8_t given[DIGEST_SIZE], proof[DIGEST_SIZE];
	if (!token)
		return true;
	const char *rest = text ? parse_hex(text, given, sizeof given) : NULL;
	token_proof(token, public_key, proof);
	return rest && !*rest && crypto_verify_32(given, proof) == 0;
}

/* A replayed request finds the same registration and changes nothing. Its sender cannot open the reply. */
enum MHD_Result handle_register(struct exchange *exchange)
{
	const uint8_t *public_key = exchange->body->data;
	if (exchange->body->len != crypto_box_PUBLICKEYBYTES)
		return exchange_refuse(exchange, REFUSE_MALFORMED);
	if (!knows_token(exchange, public_key))
		return exchange_refuse(exchange, REFUSE_TOKEN);
	struct origin origin = exchange_origin(exchange);
	struct tenant *tenant = registry_admit(exchange->service->registry, &origin, public_key);
	if (!tenant)
		return exchange_refuse(exchange, REFUSE_BUSY);

	const struct tenant_session *session = tenant_session(tenant);
	uint8_t box[crypto_box_SEALBYTES + SURROGATE_KEY_SIZE];
	if (crypto_box_seal(box, session->key, sizeof session->key, public_key)) {
		tenant_end(tenant); /* the public key is invalid (a point of small order) */
		return exchange_refuse(exchange, REFUSE_MALFORMED);
	}
	GByteArray *out = g_byte_array_new();
	wire_put_raw(out, session->id, sizeof session->id);
	wire_put_raw(out, box, sizeof box);
	return reply_with_terms(exchange, tenant, out);
}

enum MHD_Result handle_renew(struct exchange *exchange)
{
	tenant_renew(exchange->tenant);
	return reply_with_terms(exchange, exchange->tenant, NULL);
}

enum MHD_Result handle_deregister(struct exchange *exchange)
{
	tenant_end(exchange->tenant);
	if (!tenant_is_saving(exchange->tenant))
		return exchange_reply(exchange, TYPE_BINARY, "", 0);
	exchange->resume_at = handle_deregister;
	exchange_wait(exchange);
	return MHD_YES;
}

static void on_finished(void *context, int error)
{
	struct exchange *exchange = context;
	exchange->refusal = refusal_for(error);
	exchange_resume(exchange);
}

enum MHD_Result handle_stage(struct exchange *exchange)
{
	exchange->resume_at = handle_renew;
	exchange_suspend(exchange);
	upload_commit(exchange->upload, on_finished, exchange);
	return MHD_YES;
}

struct unstaging {
	struct exchange *exchange;
	struct disk_usage removed;
};

static void remove_blobs(void *context)
{
	struct unstaging *unstaging = context;
	const struct exchange *exchange = unstaging->exchange;
	for (guint at = 0; at < exchange->body->len; at += BLOB_HASH_SIZE)
		disk_remove_blob(exchange->service->disk, tenant_session(exchange->tenant)->id,
				 exchange->body->data + at, &unstaging->removed);
}

static void on_removed(void *context)
{
	g_autofree struct unstaging *unstaging = context;
	tenant_account(unstaging->exchange->tenant, (struct disk_usage){0}, unstaging->removed);
	exchange_resume(unstaging->exchange);
}

static enum MHD_Result reply_to_unstage(struct exchange *exchange)
{
	return reply_with_terms(exchange, exchange->tenant, NULL);
}

enum MHD_Result handle_unstage(struct exchange *exchange)
{
	if (exchange->body->len % BLOB_HASH_SIZE)
		return exchange_refuse(exchange, REFUSE_MALFORMED);
	struct unstaging *unstaging = g_new0(struct unstaging, 1);
	unstaging->exchange = exchange;
	exchange->resume_at = reply_to_unstage;
	exchange_suspend(exchange);
	tenant_run(exchange->tenant, JOB_CHANGE, remove_blobs, on_removed, unstaging);
	return MHD_YES;
}

static enum MHD_Result reply_to_adopt(struct exchange *exchange)
{
	GByteArray *out = g_byte_array_new();
	wire_put_raw(out, exchange->task, exchange->body->len / BLOB_HASH_SIZE);
	tenant_renew(exchange->tenant);
	return reply_with_terms(exchange, exchange->tenant, out);
}

enum MHD_Result handle_adopt(struct exchange *exchange)
{
	const GByteArray *hashes = exchange->body;
	if (hashes->len % BLOB_HASH_SIZE)
		return exchange_refuse(exchange, REFUSE_MALFORMED);
	exchange->task = g_malloc0(ADOPT_BLOBS_MAX);
	exchange->free_task = g_free;
	exchange->resume_at = reply_to_adopt;
	exchange_suspend(exchange);
	adoption_start(exchange->service->disk, exchange->tenant, hashes->data, hashes->len / BLOB_HASH_SIZE,
		       exchange->task, on_finished, exchange);
	return MHD_YES;
}
