#include "client-proxy/notify/session_bus.h"

#include <dbus/dbus.h>
#include <stdatomic.h>
#include <string.h>

#include "common/base/log.h"
#include "common/base/workers.h"

#define SERVICE "org.freedesktop.Notifications"
#define SERVICE_PATH "/org/freedesktop/Notifications"
#define ANSWER_DEADLINE (25 * SECOND) /* the bus may have to start the service */
#define EXIT_DEADLINE (500 * MILLISECOND)
enum { POLL_MILLISECONDS = 50 };

struct session_bus {
	struct loop *loop;
	char *address;
	struct workers *worker; /* NULL until the first notification */
	_Atomic int64_t exit_deadline;
	dbus_uint32_t ids[NOTIFICATION_TOPICS]; /* belong to the worker */
};

struct desktop_notification {
	struct session_bus *bus;
	unsigned topic;
	char *summary, *body;
};

/* Takes `request`. Returns the reply, or NULL after an error or the deadline. */
static DBusMessage *call(const struct session_bus *bus, DBusConnection *connection, DBusMessage *request)
{
	dbus_uint32_t serial = 0;
	dbus_connection_send(connection, request, &serial);
	dbus_message_unref(request);
	int64_t deadline = clock_now() + ANSWER_DEADLINE;
	while (clock_now() < MIN(deadline, bus->exit_deadline) &&
	       dbus_connection_read_write(connection, POLL_MILLISECONDS) &&
	       dbus_connection_get_is_connected(connection)) {
		for (DBusMessage *reply; (reply = dbus_connection_pop_message(connection));) {
			bool is_answer = dbus_message_get_reply_serial(reply) == serial;
			if (is_answer && dbus_message_get_type(reply) == DBUS_MESSAGE_TYPE_METHOD_RETURN)
				return reply;
			dbus_message_unref(reply);
			if (is_answer)
				return NULL;
		}
	}
	return NULL;
}

static DBusMessage *new_request(const char *service, const char *path, const char *method)
{
	DBusMessage *request = dbus_message_new_method_call(service, path, service, method);
	if (!request)
		g_error("out of memory");
	return request;
}

/* Takes the reply to GetCapabilities. */
static bool reads_markup(DBusMessage *reply)
{
	char **names = NULL;
	int count;
	dbus_message_get_args(reply, NULL, DBUS_TYPE_ARRAY, DBUS_TYPE_STRING, &names, &count,
			      DBUS_TYPE_INVALID);
	bool found = names && g_strv_contains((const char *const *)names, "body-markup");
	dbus_free_string_array(names);
	dbus_message_unref(reply);
	return found;
}

/* Not g_markup_escape_text, because some services know no other entities than these. */
static char *escape_markup(const char *text)
{
	GString *escaped = g_string_new(text);
	g_string_replace(escaped, "&", "&amp;", 0);
	g_string_replace(escaped, "<", "&lt;", 0);
	g_string_replace(escaped, ">", "&gt;", 0);
	return g_string_free(escaped, FALSE);
}

static DBusMessage *new_notify(dbus_uint32_t replaces, const char *summary, const char *body)
{
	const char *program = "stagefs", *icon = "folder-remote";
	DBusMessage *request = new_request(SERVICE, SERVICE_PATH, "Notify");
	dbus_message_append_args(request, DBUS_TYPE_STRING, &program, DBUS_TYPE_UINT32, &replaces,
				 DBUS_TYPE_STRING, &icon, DBUS_TYPE_STRING, &summary, DBUS_TYPE_STRING, &body,
				 DBUS_TYPE_INVALID);
	DBusMessageIter arguments, empty;
	dbus_message_iter_init_append(request, &arguments);
	static const char *const actions_and_hints[] = {"s", "{sv}"};
	for (size_t i = 0; i < G_N_ELEMENTS(actions_and_hints); i++)
		if (dbus_message_iter_open_container(&arguments, DBUS_TYPE_ARRAY, actions_and_hints[i],
						     &empty))
			dbus_message_iter_close_container(&arguments, &empty);
	dbus_int32_t default_timeout = -1;
	dbus_message_iter_append_basic(&arguments, DBUS_TYPE_INT32, &default_timeout);
	return request;
}

static bool show(const struct desktop_notification *notification, DBusConnection *connection)
{
	struct session_bus *bus = notification->bus;
	DBusMessage *reply = call(bus, connection, new_request(DBUS_SERVICE_DBUS, DBUS_PATH_DBUS, "Hello"));
	if (!reply)
		return false;
	dbus_message_unref(reply);
	if (!(reply = call(bus, connection, new_request(SERVICE, SERVICE_PATH, "GetCapabilities"))))
		return false;
	g_autofree char *body =
		reads_markup(reply) ? escape_markup(notification->body) : g_strdup(notification->body);
	dbus_uint32_t *id = &bus->ids[notification->topic];
	if (!(reply = call(bus, connection, new_notify(*id, notification->summary, body))))
		return false;
	dbus_message_get_args(reply, NULL, DBUS_TYPE_UINT32, id, DBUS_TYPE_INVALID);
	dbus_message_unref(reply);
	return true;
}

/* Each has a connection of its own, because a mount can outlast the login that it was made in. */
static void deliver(void *context)
{
	g_autofree struct desktop_notification *notification = context;
	const struct session_bus *bus = notification->bus;
	DBusConnection *connection =
		clock_now() < bus->exit_deadline ? dbus_connection_open_private(bus->address, NULL) : NULL;
	if (!connection || !show(notification, connection))
		log_debug("the session bus took no notification");
	if (connection) {
		dbus_connection_close(connection);
		dbus_connection_unref(connection);
	}
	g_free(notification->summary);
	g_free(notification->body);
}

void session_bus_notify(struct session_bus *bus, unsigned topic, const char *summary, const char *body)
{
	if (!bus->worker)
		bus->worker = workers_new(bus->loop, 1);
	struct desktop_notification notification = {bus, topic, g_utf8_make_valid(summary, -1),
						    g_utf8_make_valid(body, -1)};
	workers_run(bus->worker, deliver, NULL, g_memdup2(&notification, sizeof notification));
}

/* Looks where libdbus would, but stops short of launching a bus. */
static char *find_address(void)
{
	const char *address = g_getenv("DBUS_SESSION_BUS_ADDRESS"), *runtime = g_getenv("XDG_RUNTIME_DIR");
	if (address && *address)
		return strstr(address, "autolaunch:") ? NULL : g_strdup(address);
	if (!runtime || !*runtime)
		return NULL;
	g_autofree char *escaped = g_uri_escape_string(runtime, "/", FALSE);
	return g_strdup_printf("unix:path=%s/bus", escaped);
}

struct session_bus *session_bus_new(struct loop *loop)
{
	char *address = find_address();
	if (!address)
		return NULL;
	struct session_bus *bus = g_new0(struct session_bus, 1);
	bus->loop = loop;
	bus->address = address;
	bus->exit_deadline = INT64_MAX;
	return bus;
}

void session_bus_free(struct session_bus *bus)
{
	bus->exit_deadline = clock_now() + EXIT_DEADLINE;
	g_clear_pointer(&bus->worker, workers_free);
	g_free(bus->address);
	g_free(bus);
}
