#include "surrogate/http/server.h"

#include <sys/resource.h>

#include "common/net/congestion.h"
#include "surrogate/http/routes.h"

enum {
	CONNECTIONS_MAX = 16384,
	CONNECTION_MEMORY = 12 * 1024, /* for headers, and for the piece of an upload that is in hand */
	SPARE_DESCRIPTORS = 32,
};

struct server {
	struct service service; /* must be first: run_soon casts a pointer to it to the server */
	struct MHD_Daemon *daemon;
	struct watch watch;
	struct timer timer;
	GQueue exchanges;
	bool stopping;
};

static struct exchange *exchange_of(struct MHD_Connection *connection)
{
	return MHD_get_connection_info(connection, MHD_CONNECTION_INFO_SOCKET_CONTEXT)->socket_context;
}

static enum MHD_Result on_request(G_GNUC_UNUSED void *context, struct MHD_Connection *connection,
				  const char *url, const char *method, G_GNUC_UNUSED const char *version,
				  const char *data, size_t *size, void **request)
{
	if (!*request) {
		*request = exchange_of(connection);
		exchange_begin(*request);
		return route_headers(*request, method, url);
	}
	if (!*size)
		return route_finish(*request);
	route_body(*request, data, size);
	return MHD_YES;
}

static void on_completed(G_GNUC_UNUSED void *context, G_GNUC_UNUSED struct MHD_Connection *connection,
			 void **request, G_GNUC_UNUSED enum MHD_RequestTerminationCode code)
{
	if (*request)
		exchange_end(g_steal_pointer(request));
}

static void on_connection(void *context, struct MHD_Connection *connection, void **socket_context,
			  enum MHD_ConnectionNotificationCode code)
{
	struct server *server = context;
	struct exchange *exchange = *socket_context;
	if (code == MHD_CONNECTION_NOTIFY_STARTED) {
		congestion_ask_for_bbr(
			MHD_get_connection_info(connection, MHD_CONNECTION_INFO_CONNECTION_FD)->connect_fd);
		*socket_context = exchange = g_new(struct exchange, 1);
		exchange_open(exchange, &server->service, connection);
		g_queue_push_tail_link(&server->exchanges, &exchange->link);
	} else if (exchange) {
		g_queue_unlink(&server->exchanges, &exchange->link);
		exchange_close(exchange);
		g_free(exchange);
	}
}

static void run(void *context)
{
	struct server *server = context;
	MHD_UNSIGNED_LONG_LONG milliseconds;
	MHD_run(server->daemon);
	if (MHD_get_timeout(server->daemon, &milliseconds) == MHD_YES)
		timer_start(&server->timer, server->service.loop, (int64_t)milliseconds * MILLISECOND, run,
			    server);
	else
		timer_stop(&server->timer);
}

static void on_ready(void *context, G_GNUC_UNUSED uint32_t events)
{
	run(context);
}

static void run_soon(void *context)
{
	struct server *server = context;
	if (!server->stopping)
		timer_within(&server->timer, server->service.loop, 0, run, server);
}

/* Each connection may need a second descriptor, for a blob. */
static unsigned connections_max(void)
{
	struct rlimit limit = {0};
	getrlimit(RLIMIT_NOFILE, &limit);
	struct rlimit raised = {MIN(limit.rlim_max, 2 * CONNECTIONS_MAX + SPARE_DESCRIPTORS), limit.rlim_max};
	rlim_t descriptors = setrlimit(RLIMIT_NOFILE, &raised) ? limit.rlim_cur : raised.rlim_cur;
	return (MAX(descriptors, 2 * SPARE_DESCRIPTORS) - SPARE_DESCRIPTORS) / 2;
}

struct server *server_start(struct loop *loop, const struct surrogate_options *options, struct disk *disk,
			    struct lease_file *leases, int socket)
{
	struct server *server = g_new0(struct server, 1);
	unsigned connections = connections_max();
	struct MHD_OptionItem settings[] = {
		{MHD_OPTION_LISTEN_SOCKET, socket, NULL},
		{MHD_OPTION_CONNECTION_LIMIT, connections, NULL},
		{MHD_OPTION_PER_IP_CONNECTION_LIMIT, options->behind_proxy ? 0 : connections / 4, NULL},
		{MHD_OPTION_CONNECTION_MEMORY_LIMIT, CONNECTION_MEMORY, NULL},
		{MHD_OPTION_SIGPIPE_HANDLED_BY_APP, 1, NULL}, /* without this it would not use sendfile */
		{MHD_OPTION_NOTIFY_COMPLETED, (intptr_t)on_completed, NULL},
		{MHD_OPTION_NOTIFY_CONNECTION, (intptr_t)on_connection, server},
		{MHD_OPTION_END, 0, NULL},
	};
	server->daemon = MHD_start_daemon(MHD_USE_EPOLL | MHD_ALLOW_SUSPEND_RESUME, 0, NULL, NULL, on_request,
					  NULL, MHD_OPTION_ARRAY, settings, MHD_OPTION_END);
	if (!server->daemon) {
		g_free(server);
		return NULL;
	}
	server->service = (struct service){
		.loop = loop,
		.options = options,
		.disk = disk,
		.registry = registry_new(loop, options, disk, leases),
		.bandwidth = {bandwidth_new(loop, options->bandwidth),
			      bandwidth_new(loop, options->bandwidth)},
		.started = clock_now(),
		.wake = run_soon,
	};
	int epoll = MHD_get_daemon_info(server->daemon, MHD_DAEMON_INFO_EPOLL_FD)->epoll_fd;
	watch_start(&server->watch, loop, epoll, EPOLLIN, on_ready, server);
	run_soon(server);
	return server;
}

void server_stop(struct server *server)
{
	server->stopping = true;
	watch_stop(&server->watch);
	timer_stop(&server->timer);
	/* libmicrohttpd cannot stop while a connection is suspended. */
	registry_stop(server->service.registry);
	for (GList *link = server->exchanges.head; link; link = link->next)
		exchange_wake(link->data);
	MHD_stop_daemon(server->daemon);
	for (size_t i = 0; i < DIRECTIONS; i++)
		bandwidth_free(server->service.bandwidth[i]);
	registry_free(server->service.registry);
	g_free(server);
}
