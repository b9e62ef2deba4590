#include "pump/session/server.h"

#include <netdb.h>
#include <string.h>
#include <sys/socket.h>

#include "common/files.h"
#include "pump/pairing.h"
#include "pump/session/session.h"

#define ACCEPT_REST (100 * MILLISECOND)

struct server {
	struct loop *loop;
	struct services *services;
	struct session_owner owner;
	GQueue sessions; /* oldest first */
	bool stopping;
	const struct identity *identity;
	int socket;
	struct watch accepting;
	struct timer rest;
};

static void on_news(void *context)
{
	struct server *server = context;
	for (GList *each = server->sessions.head; each; each = each->next)
		session_send_news(each->data);
}

static void on_away(void *context)
{
	struct server *server = context;
	for (GList *each = server->sessions.head; each; each = each->next)
		if (session_device(each->data))
			session_refuse(each->data, REFUSED_FOR_NOW,
				       "the exported folder is gone, or its disk is unmounted");
}

static void on_admitted(void *context, struct session *session)
{
	struct server *server = context;
	unsigned others = 0;
	for (GList *each = server->sessions.head; each; each = each->next) {
		struct session *other = each->data;
		if (other != session && session_device(other) == session_device(session))
			session_refuse(other, REFUSED_FOR_NOW,
				       "a newer connection of this device has taken over");
		others += other != session && session_device(other) && !session_is_over(other);
	}
	if (others >= DEVICES_MOST)
		session_refuse(session, REFUSED_FOR_NOW, "the pump is serving as many devices as it can");
}

static void on_gone(void *context, struct session *session)
{
	struct server *server = context;
	g_queue_remove(&server->sessions, session);
	if (server->stopping && !server->sessions.length)
		loop_quit(server->loop);
}

int server_new(struct loop *loop, const struct service_settings *settings, struct server **out, char **why)
{
	struct server *server = g_new(struct server, 1);
	*server = (struct server){.loop = loop, .owner = {on_admitted, on_gone, server}, .socket = -1};
	int error = services_new(loop, settings, &(struct service_events){on_news, on_away, server},
				 &server->services, why);
	if (error)
		g_clear_pointer(&server, g_free);
	*out = server;
	return error;
}

static void stop_listening(struct server *server)
{
	watch_stop(&server->accepting);
	timer_stop(&server->rest);
	close_fd(&server->socket);
}

void server_free(struct server *server)
{
	stop_listening(server);
	services_free(server->services);
	g_free(server);
}

/* A crowd of silent connections thus keeps nobody out who gets through the handshake briskly. */
static void make_room(struct server *server, const char *address)
{
	unsigned strangers = 0, neighbours = 0;
	for (GList *each = server->sessions.tail; each; each = each->prev) {
		struct session *session = each->data;
		if (session_device(session) || !session_is_connected(session))
			continue;
		bool neighbour = g_str_equal(session_address(session), address);
		if ((neighbour && ++neighbours >= STRANGERS_MOST_PER_ADDRESS) ||
		    ++strangers >= STRANGERS_MOST)
			session_hang_up(session);
	}
}

static void start_accepting(void *context);

static void on_connection(void *context, G_GNUC_UNUSED uint32_t events)
{
	struct server *server = context;
	struct sockaddr_storage from;
	socklen_t size = sizeof from;
	int socket = accept4(server->socket, (struct sockaddr *)&from, &size, SOCK_NONBLOCK | SOCK_CLOEXEC);
	bool exhausted = socket < 0 && errno != EAGAIN && errno != ECONNABORTED;
	/* Admissions that are still queued count too, so that they cannot pile up. */
	if (exhausted || server->sessions.length > 2 * (DEVICES_MOST + STRANGERS_MOST)) {
		watch_stop(&server->accepting);
		timer_start(&server->rest, server->loop, ACCEPT_REST, start_accepting, server);
	}
	if (socket < 0)
		return;
	char host[NI_MAXHOST] = "";
	getnameinfo((struct sockaddr *)&from, size, host, sizeof host, NULL, 0, NI_NUMERICHOST);
	const char *address = g_str_has_prefix(host, "::ffff:") ? host + strlen("::ffff:") : host;
	make_room(server, address);
	g_queue_push_tail(&server->sessions, session_accept(server->services, &server->owner,
							    server->identity, socket, address));
}

static void start_accepting(void *context)
{
	struct server *server = context;
	watch_start(&server->accepting, server->loop, server->socket, EPOLLIN, on_connection, server);
}

void server_listen(struct server *server, int socket, const struct identity *identity)
{
	server->socket = socket;
	server->identity = identity;
	start_accepting(server);
}

void server_serve_streams(struct server *server, int in, int out)
{
	server->stopping = true;
	g_queue_push_tail(&server->sessions, session_over_streams(server->services, &server->owner, in, out));
}

void server_stop(struct server *server)
{
	server->stopping = true;
	stop_listening(server);
	for (GList *each = server->sessions.head; each; each = each->next)
		session_hang_up(each->data);
	if (!server->sessions.length)
		loop_quit(server->loop);
}

void server_revoke(struct server *server, const uint8_t *key)
{
	for (GList *each = server->sessions.head; each; each = each->next)
		if (session_has_key(each->data, key))
			session_refuse(each->data, REFUSED_DEVICE,
				       "this device has been revoked; " INVITATION_CURE);
}

struct export *server_export(const struct server *server)
{
	return server->services->export;
}
