#include "surrogate/http/exchange.h"

#include <arpa/inet.h>
#include <errno.h>
#include <inttypes.h>
#include <string.h>

enum {
	SLOWEST_RATE = 1024, /* bytes a second */
	IDLE_TIMEOUTS = 10,  /* an idle connection is closed after this many times --timeout */
};

static const struct {
	unsigned status;
	const char *word, *text;
} REFUSALS[REFUSAL_KINDS] = {
	[REFUSE_MALFORMED] = {400, "malformed", "the request does not follow version 1 of the protocol"},
	[REFUSE_TOKEN] = {401, "token", "registering takes the operator's access token"},
	[REFUSE_FORGED] = {403, "forged", "the session key does not vouch for this request"},
	[REFUSE_MISSING] = {404, "missing", "there is no such blob or page"},
	[REFUSE_METHOD] = {405, "method", "this path takes another method"},
	[REFUSE_REPLAY] = {409, "replay", "the counter was used, or is too old; go on from this number"},
	[REFUSE_UNKNOWN] = {410, "unknown", "there is no such registration; register again"},
	[REFUSE_LENGTH] = {411, "length", "send a Content-Length, and no Transfer-Encoding"},
	[REFUSE_SIZE] = {413, "size", "the request, or a blob in it, is too large"},
	[REFUSE_BUSY] = {429, "busy", "there are too many registrations or uploads; try later"},
	[REFUSE_DISK] = {503, "disk", "the surrogate could not use its disk; try later"},
	[REFUSE_QUOTA] = {507, "quota", "the batch would pass the quota; unstage something first"},
	[REFUSE_SPACE] = {507, "space", "the surrogate is short of space; renew to learn your share"},
};

const char *refusal_word(enum refusal_kind kind)
{
	return REFUSALS[kind].word;
}

enum refusal_kind refusal_for(int error)
{
	switch (-error) {
	case 0:
		return NOT_REFUSED;
	case EBADMSG:
		return REFUSE_MALFORMED;
	case EPERM:
		return REFUSE_FORGED;
	case ENOKEY:
		return REFUSE_UNKNOWN;
	case EMSGSIZE:
		return REFUSE_SIZE;
	case EBUSY:
		return REFUSE_BUSY;
	case EDQUOT:
		return REFUSE_QUOTA;
	case ENOSPC:
		return REFUSE_SPACE;
	default:
		return REFUSE_DISK;
	}
}

static int socket_of(const struct exchange *exchange)
{
	return MHD_get_connection_info(exchange->connection, MHD_CONNECTION_INFO_CONNECTION_FD)->connect_fd;
}

/* libmicrohttpd uses edge-triggered epoll and stops at a short read. A shutdown triggers a new event. */
void exchange_notice_hangup(const struct exchange *exchange)
{
	char byte;
	if (recv(socket_of(exchange), &byte, 1, MSG_PEEK | MSG_DONTWAIT) == 0)
		shutdown(socket_of(exchange), SHUT_RD);
}

bool exchange_has_input(const struct exchange *exchange)
{
	char byte;
	return recv(socket_of(exchange), &byte, 1, MSG_PEEK | MSG_DONTWAIT) > 0;
}

/* libmicrohttpd's own timeout measures only idle time, so a client could evade it by trickling bytes. */
static void check_deadline(void *context)
{
	struct exchange *exchange = context;
	struct service *service = exchange->service;
	int64_t timeout = service->options->timeout;
	int64_t left =
		exchange->wait.place || exchange->suspended ? timeout : exchange->deadline - clock_now();
	if (left > 0) {
		/* A new deadline is always at least `timeout` away, so the timer need not be reset. */
		timer_start(&exchange->watchdog, service->loop, MIN(left, timeout), check_deadline, exchange);
		return;
	}
	service->traffic.timeouts += exchange->route != NULL;
	shutdown(socket_of(exchange), SHUT_RDWR);
}

static void allow(struct exchange *exchange, unsigned timeouts)
{
	exchange->deadline = clock_now() + timeouts * exchange->service->options->timeout;
}

void exchange_open(struct exchange *exchange, struct service *service, struct MHD_Connection *connection)
{
	*exchange = (struct exchange){.service = service, .connection = connection, .link.data = exchange};
	service->traffic.connections++;
	allow(exchange, 1);
	check_deadline(exchange);
}

void exchange_begin(struct exchange *exchange)
{
	exchange->service->traffic.requests++;
	allow(exchange, 1);
}

void exchange_end(struct exchange *exchange)
{
	bandwidth_cancel(&exchange->wait);
	g_clear_pointer(&exchange->upload, upload_free);
	if (exchange->task)
		exchange->free_task(g_steal_pointer(&exchange->task));
	g_clear_pointer(&exchange->tenant, tenant_unref);
	g_clear_pointer(&exchange->body, g_byte_array_unref);
	exchange->service->gathered -= exchange->gathered;
	exchange->gathered = 0;
	exchange->route = NULL;
	exchange->refusal = NOT_REFUSED;
	exchange->resume_at = NULL;
	exchange->granted = exchange->cleared = false;
	allow(exchange, IDLE_TIMEOUTS);
}

void exchange_close(struct exchange *exchange)
{
	exchange_end(exchange);
	timer_stop(&exchange->watchdog);
	exchange->service->traffic.connections--;
}

void exchange_progress(struct exchange *exchange, enum direction direction, size_t bytes)
{
	int64_t earned = exchange->deadline + (int64_t)bytes * SECOND / SLOWEST_RATE;
	/* A reply's progress shows only when the socket has room again, so it gets more slack. */
	allow(exchange, direction == OUTBOUND ? IDLE_TIMEOUTS : 1);
	exchange->deadline = MIN(exchange->deadline, earned);
	exchange->service->traffic.bytes[direction] += bytes;
}

void exchange_suspend(struct exchange *exchange)
{
	exchange->suspended = true;
	exchange->suspended_at = clock_now();
	MHD_suspend_connection(exchange->connection);
}

void exchange_resume(void *context)
{
	struct exchange *exchange = context;
	exchange->suspended = false;
	exchange->deadline += clock_now() - exchange->suspended_at; /* the client is not to blame */
	MHD_resume_connection(exchange->connection);
	exchange->service->wake(exchange->service);
}

void exchange_wait(struct exchange *exchange)
{
	exchange_suspend(exchange);
	tenant_wait(exchange->tenant, exchange_resume, exchange);
}

static void resume(void *context)
{
	struct exchange *exchange = context;
	struct service *service = exchange->service;
	exchange->granted = true;
	allow(exchange, 1);
	MHD_resume_connection(exchange->connection);
	service->wake(service);
}

bool exchange_may_move(struct exchange *exchange, enum direction direction, size_t bytes)
{
	struct flow *flow = &tenant_session(exchange->tenant)->flows[direction];
	if (exchange->granted || bandwidth_ask(exchange->service->bandwidth[direction], flow, bytes,
					       &exchange->wait, resume, exchange)) {
		exchange->granted = false;
		return true;
	}
	MHD_suspend_connection(exchange->connection);
	return false;
}

void exchange_wake(struct exchange *exchange)
{
	if (bandwidth_cancel(&exchange->wait))
		resume(exchange);
}

const char *exchange_header(const struct exchange *exchange, const char *name)
{
	return MHD_lookup_connection_value(exchange->connection, MHD_HEADER_KIND, name);
}

static enum MHD_Result keep_last_hop(void *context, G_GNUC_UNUSED enum MHD_ValueKind kind, const char *name,
				     const char *value)
{
	if (value && !g_ascii_strcasecmp(name, "X-Forwarded-For"))
		*(const char **)context = strchr(value, ',') ? strrchr(value, ',') + 1 : value;
	return MHD_YES;
}

/* Only the last entry of X-Forwarded-For comes from our proxy. The client may have forged the others. */
static bool forwarded_address(const struct exchange *exchange, struct in6_addr *address)
{
	const char *hop = "";
	MHD_get_connection_values(exchange->connection, MHD_HEADER_KIND, keep_last_hop, &hop);
	g_autofree char *text = g_strstrip(g_strdup(hop));
	return inet_pton(AF_INET, text, address->s6_addr + 12) == 1 ||
	       inet_pton(AF_INET6, text, address) == 1;
}

struct origin exchange_origin(const struct exchange *exchange)
{
	struct in6_addr address = {.s6_addr = {[10] = 0xff, 0xff}};
	if (!exchange->service->options->behind_proxy || !forwarded_address(exchange, &address)) {
		const void *peer =
			MHD_get_connection_info(exchange->connection, MHD_CONNECTION_INFO_CLIENT_ADDRESS)
				->client_addr;
		if (((const struct sockaddr *)peer)->sa_family == AF_INET6)
			address = ((const struct sockaddr_in6 *)peer)->sin6_addr;
		else
			memcpy(address.s6_addr + 12, &((const struct sockaddr_in *)peer)->sin_addr, 4);
	}
	/* An IPv6 host can choose the low 64 bits of its address freely, so ignore them. */
	struct origin origin = {0};
	memcpy(origin.bytes, address.s6_addr, IN6_IS_ADDR_V4MAPPED(&address) ? 16 : 8);
	return origin;
}

enum MHD_Result exchange_send(struct exchange *exchange, unsigned status, struct MHD_Response *response,
			      const char *type, const char *caching)
{
	if (!response)
		return MHD_NO;
	MHD_add_response_header(response, MHD_HTTP_HEADER_CONTENT_TYPE, type);
	MHD_add_response_header(response, MHD_HTTP_HEADER_CACHE_CONTROL, caching);
	/* Anybody can upload a blob, so a browser must not treat one as a page. */
	MHD_add_response_header(response, "X-Content-Type-Options", "nosniff");
	enum MHD_Result result = MHD_queue_response(exchange->connection, status, response);
	MHD_destroy_response(response);
	return result;
}

static struct MHD_Response *copy_of(const void *data, size_t size)
{
	return MHD_create_response_from_buffer(size, (void *)data, MHD_RESPMEM_MUST_COPY);
}

enum MHD_Result exchange_reply(struct exchange *exchange, const char *type, const void *data, size_t size)
{
	return exchange_send(exchange, MHD_HTTP_OK, copy_of(data, size), type, CACHE_NEVER);
}

enum MHD_Result exchange_refuse(struct exchange *exchange, enum refusal_kind kind)
{
	g_autoptr(GString) text = g_string_new(REFUSALS[kind].word);
	if (kind == REFUSE_REPLAY)
		g_string_append_printf(
			text, " %" PRIu64,
			tenant_session(exchange->tenant)->windows[exchange->credential.sender].highest);
	g_string_append_printf(text, ": %s\n", REFUSALS[kind].text);
	exchange->service->traffic.refusals[kind]++;
	return exchange_send(exchange, REFUSALS[kind].status, copy_of(text->str, text->len), TYPE_TEXT,
			     CACHE_NEVER);
}
