#include "surrogate/http/routes.h"

#include <errno.h>
#include <sodium.h>
#include <string.h>

#include "surrogate/http/handlers.h"

enum access {
	OPEN,
	BY_ID,	/* the path goes on with a registration's id */
	SIGNED, /* with the session key */
};

struct route {
	const char *method, *name;
	enum access access;
	bool streams; /* its body goes to an upload, and not into memory */
	size_t body_max;
	enum MHD_Result (*handle)(struct exchange *exchange);
};

enum { STAGE_BODY_MAX = sizeof(uint32_t) + STAGE_BLOBS_MAX * MANIFEST_ENTRY_SIZE + STAGE_BYTES_MAX };

/* Each trip to another thread costs time, so an upload's pieces are gathered: for one, and for all. */
enum { GATHERED_MAX = 128 * 1024, ALL_GATHERED_MAX = 512 * 1024 };

static const struct route CALLS[] = {
	{"GET", "blobs", BY_ID, false, 0, handle_get},
	{"POST", "blobs", BY_ID, false, GET_BLOBS_MAX *BLOB_HASH_SIZE, handle_get_many},
	{"POST", "register", OPEN, false, crypto_box_PUBLICKEYBYTES, handle_register},
	{"POST", "renew", SIGNED, false, 0, handle_renew},
	{"POST", "deregister", SIGNED, false, 0, handle_deregister},
	{"POST", "stage", SIGNED, true, STAGE_BODY_MAX, handle_stage},
	{"POST", "unstage", SIGNED, false, UNSTAGE_BLOBS_MAX *BLOB_HASH_SIZE, handle_unstage},
	{"POST", "adopt", SIGNED, false, ADOPT_BLOBS_MAX *BLOB_HASH_SIZE, handle_adopt},
	{"POST", "list", SIGNED, false, 0, handle_list},
	{0},
};

static const struct route PAGES[] = {
	{"GET", "", OPEN, false, 0, handle_status},
	{"GET", "healthz", OPEN, false, 0, handle_health},
	{"GET", "metrics", OPEN, false, 0, handle_metrics},
	{0},
};

/* Whatever comes before "/v1/", or before a page's name, is a proxy's prefix. */
static enum refusal_kind find_route(struct exchange *exchange, const char *method, const char *url)
{
	const char *version = g_strrstr(url, "/v1/"), *slash = strrchr(url, '/');
	const char *name = version ? version + strlen("/v1/") : slash ? slash + 1 : url;
	size_t length = strcspn(name, "/");
	enum refusal_kind refusal = REFUSE_MISSING;
	if (strcmp(method, "HEAD") == 0)
		method = "GET";
	for (const struct route *route = version ? CALLS : PAGES; route->name; route++) {
		if (strncmp(name, route->name, length) != 0 || route->name[length] ||
		    (name[length] == '/') != (route->access == BY_ID))
			continue;
		refusal = REFUSE_METHOD;
		if (strcmp(method, route->method) == 0) {
			exchange->route = route;
			exchange->rest = name + length;
			return NOT_REFUSED;
		}
	}
	return refusal;
}

static enum refusal_kind read_length(const struct exchange *exchange, guint64 *size)
{
	const char *length = exchange_header(exchange, MHD_HTTP_HEADER_CONTENT_LENGTH);
	*size = 0;
	if (exchange_header(exchange, MHD_HTTP_HEADER_TRANSFER_ENCODING))
		return REFUSE_LENGTH;
	if (length && !g_ascii_string_to_unsigned(length, 10, 0, exchange->route->body_max, size, NULL))
		return REFUSE_SIZE;
	return NOT_REFUSED;
}

static enum refusal_kind attach_tenant(struct exchange *exchange, const uint8_t *id)
{
	struct tenant *tenant = registry_find(exchange->service->registry, id);
	exchange->tenant = tenant ? tenant_ref(tenant) : NULL;
	return tenant ? NOT_REFUSED : REFUSE_UNKNOWN;
}

static enum refusal_kind check_id(struct exchange *exchange)
{
	uint8_t id[SURROGATE_ID_SIZE];
	exchange->rest = parse_hex(exchange->rest + 1, id, sizeof id);
	return exchange->rest ? attach_tenant(exchange, id) : REFUSE_MISSING;
}

static enum refusal_kind check_signature(struct exchange *exchange, uint64_t size)
{
	struct credential *credential = &exchange->credential;
	const char *text = exchange_header(exchange, AUTH_HEADER);
	if (!text || !credential_parse(text, credential))
		return REFUSE_FORGED;
	if (attach_tenant(exchange, credential->id))
		return REFUSE_UNKNOWN;
	struct tenant_session *session = tenant_session(exchange->tenant);
	uint8_t mac[DIGEST_SIZE];
	credential_mac(credential, session->key, exchange->route->name, size, mac);
	if (crypto_verify_32(mac, credential->mac))
		return REFUSE_FORGED;
	if (!replay_admit(&session->windows[credential->sender], credential->counter))
		return REFUSE_REPLAY;
	tenant_recount(exchange->tenant);
	return NOT_REFUSED;
}

/* Returns true if it has suspended a signed request that may not be acted on yet. */
static bool must_wait(struct exchange *exchange)
{
	if (exchange->route->access != SIGNED || exchange->cleared || exchange->refusal)
		return false;
	const struct credential *credential = &exchange->credential;
	int error = tenant_secure_counter(exchange->tenant, credential->sender, credential->counter);
	if (error == -EAGAIN || (!error && tenant_is_recounting(exchange->tenant))) {
		exchange_wait(exchange);
		return true;
	}
	exchange->cleared = true;
	exchange->refusal = refusal_for(error);
	return false;
}

enum MHD_Result route_headers(struct exchange *exchange, const char *method, const char *url)
{
	guint64 size;
	enum refusal_kind refusal = find_route(exchange, method, url);
	if (!refusal)
		refusal = read_length(exchange, &size);
	/* A reply from here closes the connection, with the body unread. */
	if (refusal)
		return exchange_refuse(exchange, refusal);

	/* Other refusals wait for the end of the body, so that the sender gets a reply and not a reset. */
	const struct route *route = exchange->route;
	if (route->access == BY_ID)
		exchange->refusal = check_id(exchange);
	if (route->access == SIGNED)
		exchange->refusal = check_signature(exchange, size);
	if (exchange->refusal)
		return MHD_YES;
	if (exchange->tenant)
		tenant_touch(exchange->tenant);
	exchange->unread = size;
	if (route->streams)
		exchange->upload = upload_new(exchange->service->disk, exchange->tenant,
					      exchange->credential.digest, size);
	else if (route->body_max)
		exchange->body = g_byte_array_new();
	return MHD_YES;
}

static void on_piece_taken(void *context, int error)
{
	struct exchange *exchange = context;
	exchange->refusal = refusal_for(error);
	exchange_notice_hangup(exchange); /* or the space would stay reserved until the deadline */
	exchange_resume(exchange);
	exchange_progress(exchange, INBOUND, exchange->gathered);
	exchange->service->gathered -= exchange->gathered;
	exchange->gathered = 0;
	g_clear_pointer(&exchange->body, g_byte_array_unref);
}

static void gather(struct exchange *exchange, const char *data, size_t size)
{
	if (!exchange->body)
		exchange->body = g_byte_array_new();
	wire_put_raw(exchange->body, data, size);
	exchange->unread -= size;
	exchange->gathered += size;
	exchange->service->gathered += size;
	/* With --bandwidth, the next piece may have a long wait. */
	if (exchange->unread && exchange->gathered + size <= GATHERED_MAX &&
	    exchange->service->gathered < ALL_GATHERED_MAX && !exchange->service->options->bandwidth &&
	    exchange_has_input(exchange))
		return;
	exchange_suspend(exchange);
	upload_take(exchange->upload, exchange->body->data, exchange->body->len, on_piece_taken, exchange);
}

void route_body(struct exchange *exchange, const char *data, size_t *size)
{
	if (exchange->upload && must_wait(exchange))
		return;
	if (exchange->upload && !exchange->refusal) {
		if (!exchange_may_move(exchange, INBOUND, *size))
			return;
		gather(exchange, data, *size);
	} else {
		if (exchange->body)
			wire_put_raw(exchange->body, data, *size);
		exchange_progress(exchange, INBOUND, *size);
	}
	*size = 0;
}

static bool body_matches_digest(const struct exchange *exchange)
{
	const GByteArray *body = exchange->body;
	uint8_t digest[DIGEST_SIZE];
	crypto_generichash(digest, sizeof digest, body ? body->data : NULL, body ? body->len : 0, NULL, 0);
	return crypto_verify_32(digest, exchange->credential.digest) == 0;
}

enum MHD_Result route_finish(struct exchange *exchange)
{
	const struct route *route = exchange->route;
	if (must_wait(exchange))
		return MHD_YES;
	if (exchange->refusal)
		return exchange_refuse(exchange, exchange->refusal);
	if (exchange->resume_at)
		return exchange->resume_at(exchange);
	if (exchange->tenant && tenant_has_ended(exchange->tenant))
		return exchange_refuse(exchange, REFUSE_UNKNOWN);
	if (route->access == SIGNED && !route->streams && !body_matches_digest(exchange))
		return exchange_refuse(exchange, REFUSE_FORGED);
	return route->handle(exchange);
}
