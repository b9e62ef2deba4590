#include "pump/server/pump.h"

#include <netdb.h>
#include <string.h>
#include <sys/socket.h>

#include "common/base/files.h"
#include "common/base/log.h"
#include "pump/server/pairing.h"
#include "pump/server/session.h"

#define ACCEPT_PAUSE (100 * MILLISECOND)

struct pump {
	struct loop *loop;
	struct services *services;
	struct session_owner owner;
	GQueue sessions; /* oldest first */
	bool stopping;
	const struct identity *identity;
	int socket;
	struct watch accepting;
	struct timer pause;
};

static void on_callbacks(void *context)
{
	struct pump *pump = context;
	for (GList *each = pump->sessions.head; each; each = each->next)
		session_send_callbacks(each->data);
	if (pump->services->standing)
		standing_follow(pump->services->standing);
}

static void on_volumes(void *context)
{
	struct pump *pump = context;
	for (GList *each = pump->sessions.head; each; each = each->next)
		session_send_volumes(each->data);
}

static void on_away(void *context)
{
	struct pump *pump = context;
	for (GList *each = pump->sessions.head; each; each = each->next)
		if (session_device(each->data))
			session_refuse(each->data, REFUSED_FOR_NOW,
				       "the exported folder is gone, or its disk is unmounted");
}

/* The newest are kept, since the older ones may have died with a change of address. */
static void limit_extras(struct pump *pump, uint64_t device)
{
	unsigned count = 0;
	for (GList *each = pump->sessions.tail; each; each = each->prev) {
		struct session *session = each->data;
		if (session_device(session) == device && session_is_extra(session) &&
		    !session_is_over(session) && ++count > EXTRA_CONNECTIONS_MAX)
			session_refuse(session, REFUSED_FOR_NOW, "this device has too many connections");
	}
}

static void on_admitted(void *context, struct session *session)
{
	struct pump *pump = context;
	if (session_is_extra(session)) {
		limit_extras(pump, session_device(session));
		return;
	}
	unsigned others = 0;
	for (GList *each = pump->sessions.head; each; each = each->next) {
		struct session *other = each->data;
		if (other != session && session_device(other) == session_device(session))
			session_refuse(other, REFUSED_FOR_NOW,
				       "a newer connection of this device has taken over");
		others += other != session && session_device(other) && !session_is_over(other) &&
			  !session_is_extra(other);
	}
	if (others >= DEVICES_MAX)
		session_refuse(session, REFUSED_FOR_NOW, "the pump is serving as many devices as it can");
}

static void on_gone(void *context, struct session *session)
{
	struct pump *pump = context;
	g_queue_remove(&pump->sessions, session);
	if (pump->stopping && !pump->sessions.length)
		loop_quit(pump->loop);
}

int pump_new(struct loop *loop, const struct service_settings *settings, struct pump **out, char **why)
{
	struct pump *pump = g_new(struct pump, 1);
	*pump = (struct pump){.loop = loop, .owner = {on_admitted, on_gone, pump}, .socket = -1};
	int error = services_new(loop, settings,
				 &(struct service_events){on_callbacks, on_away, on_volumes, pump},
				 &pump->services, why);
	if (error)
		g_clear_pointer(&pump, g_free);
	*out = pump;
	return error;
}

static void stop_listening(struct pump *pump)
{
	watch_stop(&pump->accepting);
	timer_stop(&pump->pause);
	close_fd(&pump->socket);
}

void pump_free(struct pump *pump)
{
	stop_listening(pump);
	services_free(pump->services);
	g_free(pump);
}

/* Closes the oldest unadmitted connections, so that idle ones cannot lock out a client that is prompt. */
static void make_room(struct pump *pump, const char *address)
{
	unsigned unadmitted = 0, from_address = 0;
	for (GList *each = pump->sessions.tail; each; each = each->prev) {
		struct session *session = each->data;
		if (session_device(session) || !session_is_connected(session))
			continue;
		bool same_address = g_str_equal(session_address(session), address);
		if ((same_address && ++from_address >= UNADMITTED_MAX_PER_ADDRESS) ||
		    ++unadmitted >= UNADMITTED_MAX)
			session_hang_up(session);
	}
}

static void start_accepting(void *context);

static void on_connection(void *context, G_GNUC_UNUSED uint32_t events)
{
	struct pump *pump = context;
	struct sockaddr_storage from;
	socklen_t size = sizeof from;
	int socket = accept4(pump->socket, (struct sockaddr *)&from, &size, SOCK_NONBLOCK | SOCK_CLOEXEC);
	bool exhausted = socket < 0 && errno != EAGAIN && errno != ECONNABORTED;
	/* Admissions that are still queued count too, so that they cannot pile up. */
	if (exhausted || pump->sessions.length >
				 2 * (DEVICES_MAX + UNADMITTED_MAX) + DEVICES_MAX * EXTRA_CONNECTIONS_MAX) {
		watch_stop(&pump->accepting);
		timer_start(&pump->pause, pump->loop, ACCEPT_PAUSE, start_accepting, pump);
	}
	if (socket < 0)
		return;
	char host[NI_MAXHOST] = "";
	getnameinfo((struct sockaddr *)&from, size, host, sizeof host, NULL, 0, NI_NUMERICHOST);
	const char *address = g_str_has_prefix(host, "::ffff:") ? host + strlen("::ffff:") : host;
	make_room(pump, address);
	g_queue_push_tail(&pump->sessions,
			  session_accept(pump->services, &pump->owner, pump->identity, socket, address));
}

static void start_accepting(void *context)
{
	struct pump *pump = context;
	watch_start(&pump->accepting, pump->loop, pump->socket, EPOLLIN, on_connection, pump);
}

void pump_listen(struct pump *pump, int socket, const struct identity *identity)
{
	pump->socket = socket;
	pump->identity = identity;
	start_accepting(pump);
}

void pump_keep_standing_orders(struct pump *pump)
{
	struct services *services = pump->services;
	struct stager_host stager_host = services_stager_host(services);
	g_autoptr(GArray) devices = NULL;
	g_autofree char *why = NULL;
	if (pairing_devices(services->state, &devices, &why)) {
		log_line("cannot keep standing orders: %s", why);
		return;
	}
	services->standing = standing_new(&stager_host, services->tracker, services->ring);
	for (guint i = 0; i < devices->len; i++) {
		const struct paired_device *device = &g_array_index(devices, struct paired_device, i);
		if (device->revoked)
			standing_end(services->standing, pairing_device_id(device->key));
		else
			standing_load(services->standing, pairing_device_id(device->key));
	}
}

void pump_serve_streams(struct pump *pump, int in, int out)
{
	pump->stopping = true;
	g_queue_push_tail(&pump->sessions, session_over_streams(pump->services, &pump->owner, in, out));
}

void pump_stop(struct pump *pump)
{
	pump->stopping = true;
	stop_listening(pump);
	for (GList *each = pump->sessions.head; each; each = each->next)
		session_hang_up(each->data);
	if (!pump->sessions.length)
		loop_quit(pump->loop);
}

void pump_revoke(struct pump *pump, const uint8_t *key)
{
	for (GList *each = pump->sessions.head; each; each = each->next)
		if (session_has_key(each->data, key))
			session_refuse(each->data, REFUSED_DEVICE,
				       "this device has been revoked; " INVITATION_ADVICE);
	if (pump->services->standing)
		standing_end(pump->services->standing, pairing_device_id(key));
}

void pump_list_connected(const struct pump *pump, GString *out)
{
	for (GList *each = pump->sessions.head; each; each = each->next)
		if (session_device(each->data) && !session_is_over(each->data) &&
		    !session_is_extra(each->data))
			g_string_append_printf(out, CONNECTED_LINE, session_device(each->data));
}

struct export *pump_export(const struct pump *pump)
{
	return pump->services->export;
}
