#include "common/net/mdns.h"

#include <errno.h>
#include <glib.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <unistd.h>

void mdns_reconnect(struct mdns *mdns)
{
	avahi_simple_poll_quit(mdns->poll);
}

static void on_client(AvahiClient *client, AvahiClientState state, void *context)
{
	struct mdns *mdns = context;
	if (state == AVAHI_CLIENT_FAILURE)
		mdns_reconnect(mdns);
	else if (state != AVAHI_CLIENT_CONNECTING)
		mdns->state_changed(mdns->context, client, state);
}

static void on_stop(G_GNUC_UNUSED AvahiWatch *watch, G_GNUC_UNUSED int fd,
		    G_GNUC_UNUSED AvahiWatchEvent event, void *poll)
{
	avahi_simple_poll_quit(poll);
}

/* Waits for a daemon if D-Bus is there. Returns when either goes away, or on mdns_stop. */
static void run_client(struct mdns *mdns)
{
	mdns->poll = avahi_simple_poll_new();
	if (!mdns->poll)
		return;
	const AvahiPoll *api = avahi_simple_poll_get(mdns->poll);
	api->watch_new(api, mdns->stop, AVAHI_WATCH_IN, on_stop, mdns->poll);
	AvahiClient *client = avahi_client_new(api, AVAHI_CLIENT_NO_FAIL, on_client, mdns, NULL);
	if (client) {
		avahi_simple_poll_loop(mdns->poll);
		avahi_client_free(client);
	}
	avahi_simple_poll_free(mdns->poll);
	mdns->disconnected(mdns->context);
}

static void *run_thread(void *context)
{
	struct mdns *mdns = context;
	struct pollfd stop = {.fd = mdns->stop, .events = POLLIN};
	do
		run_client(mdns);
	while (poll(&stop, 1, mdns->retry_ms) <= 0);
	return NULL;
}

void mdns_start(struct mdns *mdns)
{
	mdns->stop = eventfd(0, EFD_CLOEXEC);
	if (mdns->stop < 0 || (errno = pthread_create(&mdns->thread, NULL, run_thread, mdns)))
		g_error("cannot start a thread: %s", g_strerror(errno));
}

void mdns_stop(struct mdns *mdns)
{
	eventfd_write(mdns->stop, 1);
	pthread_join(mdns->thread, NULL);
	close(mdns->stop);
}
