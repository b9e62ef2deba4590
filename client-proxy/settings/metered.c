#include "client-proxy/settings/metered.h"

#include <dbus/dbus.h>
#include <errno.h>
#include <glib.h>
#include <math.h>
#include <poll.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <sys/eventfd.h>
#include <unistd.h>

#define MANAGER "org.freedesktop.NetworkManager"
#define MANAGER_PATH "/org/freedesktop/NetworkManager"
#define SYSTEM_BUS "unix:path=/run/dbus/system_bus_socket"

enum { FIRST_ANSWER_MS = 500, RETRY_MS = 10 * 1000 };

/* The values of the property `Metered`. */
enum { METERED_UNKNOWN, METERED_YES, METERED_NO, METERED_GUESS_YES, METERED_GUESS_NO };

static const char *const MATCHES[] = {
	"type='signal',sender='" MANAGER "',path='" MANAGER_PATH "',member='PropertiesChanged'",
	"type='signal',sender='" DBUS_SERVICE_DBUS "',member='NameOwnerChanged',arg0='" MANAGER "'",
};

struct metered {
	pthread_t thread;
	int stop, answered; /* eventfds */
	atomic_uint value;
};

static void publish(struct metered *metered, unsigned value)
{
	metered->value = value;
	eventfd_write(metered->answered, 1);
}

/* Takes the message, and returns its serial number. Nothing here waits for a reply, so a hung peer is
 * harmless. */
static dbus_uint32_t send_message(DBusConnection *bus, DBusMessage *message)
{
	dbus_uint32_t serial = 0;
	if (!message)
		return 0;
	dbus_connection_send(bus, message, &serial);
	dbus_message_unref(message);
	return serial;
}

static void call_bus(DBusConnection *bus, const char *method, const char *argument)
{
	DBusMessage *call =
		dbus_message_new_method_call(DBUS_SERVICE_DBUS, DBUS_PATH_DBUS, DBUS_INTERFACE_DBUS, method);
	if (call && argument)
		dbus_message_append_args(call, DBUS_TYPE_STRING, &argument, DBUS_TYPE_INVALID);
	send_message(bus, call);
}

static dbus_uint32_t ask(DBusConnection *bus)
{
	const char *interface = MANAGER, *property = "Metered";
	DBusMessage *call =
		dbus_message_new_method_call(MANAGER, MANAGER_PATH, DBUS_INTERFACE_PROPERTIES, "Get");
	if (call) {
		dbus_message_set_auto_start(call, false);
		dbus_message_append_args(call, DBUS_TYPE_STRING, &interface, DBUS_TYPE_STRING, &property,
					 DBUS_TYPE_INVALID);
	}
	return send_message(bus, call);
}

static unsigned value_in(DBusMessage *reply)
{
	DBusMessageIter arguments, variant;
	dbus_uint32_t value = METERED_UNKNOWN;
	if (!dbus_message_iter_init(reply, &arguments) ||
	    dbus_message_iter_get_arg_type(&arguments) != DBUS_TYPE_VARIANT)
		return value;
	dbus_message_iter_recurse(&arguments, &variant);
	if (dbus_message_iter_get_arg_type(&variant) == DBUS_TYPE_UINT32)
		dbus_message_iter_get_basic(&variant, &value);
	return value;
}

/* Anyone on the bus can send us a signal, so a signal only makes us ask again. Returns the latest question.
 */
static dbus_uint32_t take_messages(struct metered *metered, DBusConnection *bus, dbus_uint32_t question)
{
	bool may_have_changed = false;
	for (DBusMessage *message; (message = dbus_connection_pop_message(bus)); dbus_message_unref(message))
		if (dbus_message_get_type(message) == DBUS_MESSAGE_TYPE_SIGNAL)
			may_have_changed |= !dbus_message_has_member(message, "NameAcquired");
		else if (dbus_message_get_reply_serial(message) == question)
			publish(metered, value_in(message));
	return may_have_changed ? ask(bus) : question;
}

/* Returns when the bus goes away, or on metered_free. */
static void follow(struct metered *metered, DBusConnection *bus)
{
	struct pollfd fds[] = {{.fd = metered->stop, .events = POLLIN}, {.fd = -1}};
	dbus_connection_get_socket(bus, &fds[1].fd);
	call_bus(bus, "Hello", NULL);
	for (size_t i = 0; i < G_N_ELEMENTS(MATCHES); i++)
		call_bus(bus, "AddMatch", MATCHES[i]);
	dbus_uint32_t question = ask(bus);
	while (!fds[0].revents && dbus_connection_read_write(bus, 0) &&
	       dbus_connection_get_is_connected(bus)) {
		question = take_messages(metered, bus, question);
		/* libdbus does not say which way its handshake is waiting, so look again soon. */
		bool is_open = dbus_connection_get_is_authenticated(bus);
		fds[1].events = POLLIN | (is_open && dbus_connection_has_messages_to_send(bus) ? POLLOUT : 0);
		poll(fds, G_N_ELEMENTS(fds), is_open ? -1 : 10);
	}
}

static void *run_thread(void *context)
{
	struct metered *metered = context;
	struct pollfd stop = {.fd = metered->stop, .events = POLLIN};
	const char *address = g_getenv("DBUS_SYSTEM_BUS_ADDRESS");
	do {
		DBusConnection *bus = dbus_connection_open_private(address ? address : SYSTEM_BUS, NULL);
		if (bus) {
			follow(metered, bus);
			dbus_connection_close(bus);
			dbus_connection_unref(bus);
		}
		publish(metered, METERED_UNKNOWN);
	} while (poll(&stop, 1, RETRY_MS) <= 0);
	return NULL;
}

struct metered *metered_new(void)
{
	struct metered *metered = g_new0(struct metered, 1);
	metered->stop = eventfd(0, EFD_CLOEXEC);
	metered->answered = eventfd(0, EFD_CLOEXEC);
	if (metered->stop < 0 || metered->answered < 0 ||
	    (errno = pthread_create(&metered->thread, NULL, run_thread, metered)))
		g_error("cannot start a thread: %s", g_strerror(errno));
	poll(&(struct pollfd){.fd = metered->answered, .events = POLLIN}, 1, FIRST_ANSWER_MS);
	return metered;
}

void metered_free(struct metered *metered)
{
	eventfd_write(metered->stop, 1);
	pthread_join(metered->thread, NULL);
	close(metered->stop);
	close(metered->answered);
	g_free(metered);
}

double metered_read(struct metered *metered)
{
	switch (atomic_load(&metered->value)) {
	case METERED_YES:
	case METERED_GUESS_YES:
		return 1;
	case METERED_NO:
	case METERED_GUESS_NO:
		return 0;
	default:
		return NAN;
	}
}
