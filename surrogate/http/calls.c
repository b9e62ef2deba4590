#include <sodium.h>

#include "surrogate/http/handlers.h"

static enum MHD_Result reply_with_terms(struct exchange *exchange, struct tenant *tenant, GByteArray *start)
{
	g_autoptr(GByteArray) out = start ? start : g_byte_array_new();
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
	return exchange_reply(exchange, TYPE_BINARY, "", 0);
}

enum MHD_Result handle_stage(struct exchange *exchange)
{
	int error = upload_commit(exchange->upload);
	g_clear_pointer(&exchange->upload, upload_free);
	return error ? exchange_refuse(exchange, refusal_for(error)) : handle_renew(exchange);
}

enum MHD_Result handle_unstage(struct exchange *exchange)
{
	const GByteArray *hashes = exchange->body;
	if (hashes->len % BLOB_HASH_SIZE)
		return exchange_refuse(exchange, REFUSE_MALFORMED);
	tenant_unstage(exchange->tenant, hashes->data, hashes->len / BLOB_HASH_SIZE);
	return reply_with_terms(exchange, exchange->tenant, NULL);
}
