#include "common/net/http.h"

#include <curl/curl.h>
#include <errno.h>
#include <inttypes.h>
#include <linux/sockios.h>
#include <linux/tcp.h>
#include <netinet/in.h>
#include <pthread.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "common/net/congestion.h"
#include "common/net/http_reader.h"

enum { CONNECTIONS_KEPT = 24, RECEIVE_BUFFER = 96 * 1024 };

struct http {
	struct loop *loop;
	CURLM *multi;
	enum reach min;
	struct timer curl_timer, pending_timer;
	GHashTable *watches; /* struct socket_watch by descriptor */
	GArray *sockets;     /* every open descriptor, idle ones too */
	GQueue pending;	     /* transfers with an event to deliver */
};

struct socket_watch {
	struct watch watch;
	struct http *http;
};

struct transfer {
	struct http *http;
	GList link; /* in `pending` while its data is set */
	CURL *easy;
	struct curl_slist *headers;
	const struct http_events *events;
	void *context;
	GBytes *request;
	struct http_reader reply;
	size_t sent;
	bool connected, barred, over;
	CURLcode result;
	bool is_new_connection;
};

static void queue_event(struct transfer *transfer)
{
	if (transfer->link.data)
		return;
	transfer->link.data = transfer;
	g_queue_push_tail_link(&transfer->http->pending, &transfer->link);
}

void http_cancel(struct transfer *transfer)
{
	if (transfer->link.data)
		g_queue_unlink(&transfer->http->pending, &transfer->link);
	curl_multi_remove_handle(transfer->http->multi, transfer->easy);
	curl_easy_cleanup(transfer->easy);
	curl_slist_free_all(transfer->headers);
	g_clear_pointer(&transfer->request, g_bytes_unref);
	http_reader_clear(&transfer->reply);
	g_free(transfer);
}

static int status_of(struct transfer *transfer)
{
	long status = 0;
	curl_easy_getinfo(transfer->easy, CURLINFO_RESPONSE_CODE, &status);
	return (int)status;
}

static struct http_reply outcome_of(struct transfer *transfer)
{
	int status = status_of(transfer);
	if (!transfer->result || transfer->reply.has_whole_range)
		return (struct http_reply){.trouble = "",
					   .status = http_reader_accepts(&transfer->reply, status) ? 200
												   : status};
	if (transfer->reply.has_wrong_range)
		return (struct http_reply){.error = -EPROTO, .trouble = "it sent the wrong range"};
	if (transfer->reply.is_oversized)
		return (struct http_reply){.error = -EMSGSIZE, .trouble = "its reply is too long"};
	if (!transfer->connected && transfer->barred)
		return (struct http_reply){.error = -EPERM,
					   .trouble = "a discovered surrogate may not have that address"};
	int error = transfer->result == CURLE_OPERATION_TIMEDOUT ? -ETIMEDOUT : -EPROTO;
	return (struct http_reply){.error = transfer->connected ? error : -EHOSTUNREACH,
				   .trouble = curl_easy_strerror(transfer->result)};
}

/* Releases the connection before calling `done`, so that a request made from there can reuse it. */
static void finish(struct transfer *transfer)
{
	struct http_reply reply = outcome_of(transfer);
	curl_off_t asked = 0, answered = 0;
	curl_easy_getinfo(transfer->easy, CURLINFO_PRETRANSFER_TIME_T, &asked);
	curl_easy_getinfo(transfer->easy, CURLINFO_STARTTRANSFER_TIME_T, &answered);
	reply.wait = MAX(answered - asked, 1) * 1000;
	reply.body = g_byte_array_free_to_bytes(g_steal_pointer(&transfer->reply.body));
	g_autofree char *headers = g_string_free(g_steal_pointer(&transfer->reply.headers), FALSE);
	reply.headers = headers;
	const struct http_events *events = transfer->events;
	void *context = transfer->context;
	http_cancel(transfer);
	events->done(context, &reply);
	g_bytes_unref(reply.body);
}

/* Events run here and not in libcurl's callbacks, where no transfer may be started or cancelled. */
static void dispatch_events(void *context)
{
	struct http *http = context;
	GList *link;
	while ((link = g_queue_pop_head_link(&http->pending))) {
		struct transfer *transfer = g_steal_pointer(&link->data);
		if (transfer->over)
			finish(transfer);
		else
			transfer->events->received(transfer->context, transfer->reply.body->data,
						   transfer->reply.body->len);
	}
}

static void drive(struct http *http, curl_socket_t socket, int readiness)
{
	int ignored;
	curl_multi_socket_action(http->multi, socket, readiness, &ignored);
	for (CURLMsg *message; (message = curl_multi_info_read(http->multi, &ignored));) {
		char *private;
		curl_easy_getinfo(message->easy_handle, CURLINFO_PRIVATE, &private);
		struct transfer *transfer = (struct transfer *)private;
		transfer->over = true;
		transfer->result = message->data.result;
		queue_event(transfer);
	}
}

static void on_ready(void *context, uint32_t events)
{
	struct socket_watch *socket = context;
	struct http *http = socket->http;
	drive(http, socket->watch.fd,
	      (events & (EPOLLIN | EPOLLHUP | EPOLLERR) ? CURL_CSELECT_IN : 0) |
		      (events & (EPOLLOUT | EPOLLERR) ? CURL_CSELECT_OUT : 0));
	dispatch_events(http);
}

static void on_curl_timer(void *context)
{
	drive(context, CURL_SOCKET_TIMEOUT, 0);
	dispatch_events(context);
}

static void free_watch(void *socket)
{
	watch_stop(&((struct socket_watch *)socket)->watch);
	g_free(socket);
}

static int set_watch(G_GNUC_UNUSED CURL *easy, curl_socket_t fd, int what, void *context,
		     G_GNUC_UNUSED void *unused)
{
	struct http *http = context;
	if (what == CURL_POLL_REMOVE || what == CURL_POLL_NONE) {
		g_hash_table_remove(http->watches, GINT_TO_POINTER(fd));
		return 0;
	}
	struct socket_watch *socket = g_hash_table_lookup(http->watches, GINT_TO_POINTER(fd));
	if (!socket) {
		socket = g_new0(struct socket_watch, 1);
		socket->http = http;
		g_hash_table_insert(http->watches, GINT_TO_POINTER(fd), socket);
	}
	watch_start(&socket->watch, http->loop, fd,
		    (what & CURL_POLL_IN ? EPOLLIN : 0) | (what & CURL_POLL_OUT ? EPOLLOUT : 0), on_ready,
		    socket);
	return 0;
}

static int set_timer(G_GNUC_UNUSED CURLM *multi, long milliseconds, void *context)
{
	struct http *http = context;
	if (milliseconds < 0)
		timer_stop(&http->curl_timer);
	else
		timer_start(&http->curl_timer, http->loop, milliseconds * MILLISECOND, on_curl_timer, http);
	return 0;
}

/* libcurl calls this with each resolved address, so a DNS name cannot bypass the check of its reach. */
static curl_socket_t open_socket(void *context, G_GNUC_UNUSED curlsocktype purpose,
				 struct curl_sockaddr *address)
{
	struct transfer *transfer = context;
	if (address_reach(&address->addr) < transfer->http->min) {
		transfer->barred = true;
		return CURL_SOCKET_BAD;
	}
	int fd = socket(address->family, address->socktype | SOCK_CLOEXEC, address->protocol);
	if (fd < 0)
		return CURL_SOCKET_BAD;
	transfer->is_new_connection = true;
	g_array_append_val(transfer->http->sockets, fd);
	return fd;
}

static int close_socket(void *context, curl_socket_t fd)
{
	struct http *http = context;
	g_hash_table_remove(http->watches, GINT_TO_POINTER(fd));
	for (guint i = 0; i < http->sockets->len; i++)
		if (g_array_index(http->sockets, int, i) == fd)
			g_array_remove_index_fast(http->sockets, i);
	return close(fd);
}

static int on_connected(void *context, G_GNUC_UNUSED char *peer, G_GNUC_UNUSED char *own,
			G_GNUC_UNUSED int peer_port, G_GNUC_UNUSED int own_port)
{
	struct transfer *transfer = context;
	const GArray *sockets = transfer->http->sockets;
	transfer->connected = true;
	/* curl does not say which socket it is, and asking again does no harm. */
	for (guint i = 0; transfer->is_new_connection && i < sockets->len; i++)
		congestion_ask_for_bbr(g_array_index(sockets, int, i));
	return CURL_PREREQFUNC_OK;
}

static size_t take_header(char *data, G_GNUC_UNUSED size_t one, size_t size, void *context)
{
	return http_reader_take_header(&((struct transfer *)context)->reply, data, size) ? size : 0;
}

static size_t take_body(char *data, G_GNUC_UNUSED size_t one, size_t size, void *context)
{
	struct transfer *transfer = context;
	int status = status_of(transfer);
	if (transfer->events->moved)
		transfer->events->moved(transfer->context, 0, size);
	if (!http_reader_take_body(&transfer->reply, status, data, size))
		return 0;
	if (transfer->events->received && transfer->reply.body->len &&
	    http_reader_accepts(&transfer->reply, status))
		queue_event(transfer);
	return size;
}

static size_t give_body(char *into, G_GNUC_UNUSED size_t one, size_t room, void *context)
{
	struct transfer *transfer = context;
	size_t size;
	const uint8_t *data = g_bytes_get_data(transfer->request, &size);
	size = MIN(size - transfer->sent, room);
	if (!size)
		return 0;
	if (transfer->events->may_send)
		size = transfer->events->may_send(transfer->context, size);
	if (!size)
		return CURL_READFUNC_PAUSE;
	memcpy(into, data + transfer->sent, size);
	transfer->sent += size;
	if (transfer->events->moved)
		transfer->events->moved(transfer->context, size, 0);
	return size;
}

/* libcurl resends the body when a reused connection turns out to be dead. */
static int rewind_body(void *context, curl_off_t offset, int origin)
{
	if (offset || origin != SEEK_SET)
		return CURL_SEEKFUNC_CANTSEEK;
	((struct transfer *)context)->sent = 0;
	return CURL_SEEKFUNC_OK;
}

static bool has_header(const struct transfer *transfer, const char *start)
{
	for (const struct curl_slist *header = transfer->headers; header; header = header->next)
		if (g_str_has_prefix(header->data, start))
			return true;
	return false;
}

static void set_body(struct transfer *transfer, GBytes *body)
{
	CURL *easy = transfer->easy;
	size_t size;
	const void *data = g_bytes_get_data(body, &size);
	transfer->request = g_bytes_ref(body);
	transfer->headers = curl_slist_append(transfer->headers, "Expect:");
	if (!has_header(transfer, "Content-Type:"))
		transfer->headers =
			curl_slist_append(transfer->headers, "Content-Type: application/octet-stream");
	curl_easy_setopt(easy, CURLOPT_POST, 1L);
	curl_easy_setopt(easy, CURLOPT_POSTFIELDSIZE_LARGE, (curl_off_t)size);
	if (!transfer->events->may_send && !transfer->events->moved) {
		curl_easy_setopt(easy, CURLOPT_POSTFIELDS, data ? data : "");
		return;
	}
	curl_easy_setopt(easy, CURLOPT_READFUNCTION, give_body);
	curl_easy_setopt(easy, CURLOPT_READDATA, transfer);
	curl_easy_setopt(easy, CURLOPT_SEEKFUNCTION, rewind_body);
	curl_easy_setopt(easy, CURLOPT_SEEKDATA, transfer);
}

static void set_bounds(struct transfer *transfer, const struct http_request *request)
{
	CURL *easy = transfer->easy;
	curl_easy_setopt(easy, CURLOPT_PROXY, "");
	curl_easy_setopt(easy, CURLOPT_PROTOCOLS_STR, "http,https");
	curl_easy_setopt(easy, CURLOPT_HTTP_VERSION, (long)CURL_HTTP_VERSION_1_1);
	curl_easy_setopt(easy, CURLOPT_NOSIGNAL, 1L);
	/* Otherwise ending a transfer waits for a name lookup that hangs. */
	curl_easy_setopt(easy, CURLOPT_QUICK_EXIT, 1L);
	curl_easy_setopt(easy, CURLOPT_CONNECTTIMEOUT_MS, (long)(request->connect_within / MILLISECOND));
	curl_easy_setopt(easy, CURLOPT_TIMEOUT_MS, (long)(request->finish_within / MILLISECOND));
	curl_easy_setopt(easy, CURLOPT_BUFFERSIZE, (long)RECEIVE_BUFFER);
	curl_easy_setopt(easy, CURLOPT_OPENSOCKETFUNCTION, open_socket);
	curl_easy_setopt(easy, CURLOPT_OPENSOCKETDATA, transfer);
	curl_easy_setopt(easy, CURLOPT_CLOSESOCKETFUNCTION, close_socket);
	curl_easy_setopt(easy, CURLOPT_CLOSESOCKETDATA, transfer->http);
	curl_easy_setopt(easy, CURLOPT_PREREQFUNCTION, on_connected);
	curl_easy_setopt(easy, CURLOPT_PREREQDATA, transfer);
	curl_easy_setopt(easy, CURLOPT_HEADERFUNCTION, take_header);
	curl_easy_setopt(easy, CURLOPT_HEADERDATA, transfer);
	curl_easy_setopt(easy, CURLOPT_WRITEFUNCTION, take_body);
	curl_easy_setopt(easy, CURLOPT_WRITEDATA, transfer);
}

static void kick(struct http *http)
{
	drive(http, CURL_SOCKET_TIMEOUT, 0);
	if (http->pending.length)
		timer_start(&http->pending_timer, http->loop, 0, dispatch_events, http);
}

struct transfer *http_start(struct http *http, const struct http_request *request,
			    const struct http_events *events, void *context)
{
	struct transfer *transfer = g_new(struct transfer, 1);
	*transfer = (struct transfer){
		.http = http,
		.easy = curl_easy_init(),
		.events = events,
		.context = context,
	};
	http_reader_init(&transfer->reply, request);
	if (!transfer->easy)
		g_error("out of memory");
	for (const char *const *header = request->headers; header && *header; header++)
		transfer->headers = curl_slist_append(transfer->headers, *header);
	if (request->body)
		set_body(transfer, request->body);
	if (request->is_ranged) {
		g_autofree char *range = g_strdup_printf("%" PRIu64 "-%" PRIu64, request->offset,
							 request->offset + request->reply_max - 1);
		curl_easy_setopt(transfer->easy, CURLOPT_RANGE, range);
	}
	set_bounds(transfer, request);
	curl_easy_setopt(transfer->easy, CURLOPT_CUSTOMREQUEST, request->method);
	curl_easy_setopt(transfer->easy, CURLOPT_PATH_AS_IS, 1L);
	curl_easy_setopt(transfer->easy, CURLOPT_URL, request->url);
	curl_easy_setopt(transfer->easy, CURLOPT_HTTPHEADER, transfer->headers);
	curl_easy_setopt(transfer->easy, CURLOPT_PRIVATE, transfer);
	curl_multi_add_handle(http->multi, transfer->easy);
	kick(http);
	return transfer;
}

void http_resume(struct transfer *transfer)
{
	if (transfer->over)
		return;
	curl_easy_pause(transfer->easy, CURLPAUSE_CONT);
	kick(transfer->http);
}

void http_close_connections(struct http *http)
{
	for (guint i = 0; i < http->sockets->len; i++)
		shutdown(g_array_index(http->sockets, int, i), SHUT_RDWR);
}

static int64_t min_known(int64_t known, uint32_t microseconds)
{
	if (!microseconds || microseconds == UINT32_MAX)
		return known;
	return known ? MIN(known, microseconds * INT64_C(1000)) : microseconds * INT64_C(1000);
}

struct http_flow http_flow(const struct http *http)
{
	struct http_flow flow = {0};
	int64_t weighted = 0;
	for (guint i = 0; i < http->sockets->len; i++) {
		int fd = g_array_index(http->sockets, int, i), queued = 0;
		struct tcp_info info = {0};
		socklen_t size = sizeof info;
		if (ioctl(fd, SIOCOUTQ, &queued) || getsockopt(fd, IPPROTO_TCP, TCP_INFO, &info, &size))
			continue;
		size_t in_flight = MAX(queued - (int)info.tcpi_notsent_bytes, 0);
		flow.queued += queued;
		flow.in_flight += in_flight;
		flow.best_round_trip = min_known(flow.best_round_trip, info.tcpi_min_rtt);
		weighted += (int64_t)in_flight * info.tcpi_rtt;
	}
	flow.round_trip = flow.in_flight ? weighted / (int64_t)flow.in_flight * 1000 : 0;
	return flow;
}

static void start_curl(void)
{
	if (curl_global_init(CURL_GLOBAL_DEFAULT))
		g_error("cannot start libcurl");
}

struct http *http_new(struct loop *loop, enum reach min)
{
	static pthread_once_t once = PTHREAD_ONCE_INIT;
	pthread_once(&once, start_curl);
	struct http *http = g_new(struct http, 1);
	*http = (struct http){
		.loop = loop,
		.multi = curl_multi_init(),
		.min = min,
		.watches = g_hash_table_new_full(NULL, NULL, NULL, free_watch),
		.sockets = g_array_new(FALSE, FALSE, sizeof(int)),
	};
	if (!http->multi)
		g_error("out of memory");
	curl_multi_setopt(http->multi, CURLMOPT_SOCKETFUNCTION, set_watch);
	curl_multi_setopt(http->multi, CURLMOPT_SOCKETDATA, http);
	curl_multi_setopt(http->multi, CURLMOPT_TIMERFUNCTION, set_timer);
	curl_multi_setopt(http->multi, CURLMOPT_TIMERDATA, http);
	curl_multi_setopt(http->multi, CURLMOPT_MAXCONNECTS, (long)CONNECTIONS_KEPT);
	return http;
}

void http_free(struct http *http)
{
	curl_multi_cleanup(http->multi);
	timer_stop(&http->curl_timer);
	timer_stop(&http->pending_timer);
	g_hash_table_unref(http->watches);
	g_array_unref(http->sockets);
	g_free(http);
}
