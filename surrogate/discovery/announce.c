#include "surrogate/discovery/announce.h"

#include <avahi-client/publish.h>
#include <avahi-common/alternative.h>
#include <avahi-common/error.h>
#include <avahi-common/malloc.h>
#include <avahi-common/simple-watch.h>
#include <poll.h>
#include <pthread.h>
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <unistd.h>

#include "common/base/log.h"
#include "common/proto/surrogate_api.h"

enum { RETRY_MS = 10000, RENAMES_MAX = 100 };

/* Avahi's calls wait for D-Bus, so they all belong to a thread of their own. */
struct announcer {
	pthread_t thread;
	int stop; /* readable once the thread is to end */
	uint16_t port;
	AvahiProtocol protocol;
	char *name, *url_record;
	AvahiSimplePoll *poll;
	AvahiEntryGroup *group;
};

static void next_name(struct announcer *announcer)
{
	char *name = avahi_alternative_service_name(announcer->name);
	avahi_free(announcer->name);
	announcer->name = name;
}

static void publish(struct announcer *announcer)
{
	int error = AVAHI_ERR_COLLISION;
	for (int tries = 0; error == AVAHI_ERR_COLLISION && tries < RENAMES_MAX; tries++) {
		if (tries)
			next_name(announcer);
		error = avahi_entry_group_add_service(announcer->group, AVAHI_IF_UNSPEC, announcer->protocol,
						      0, announcer->name, SURROGATE_SERVICE, NULL, NULL,
						      announcer->port, "v=1", announcer->url_record, NULL);
	}
	if (!error)
		error = avahi_entry_group_commit(announcer->group);
	if (error)
		log_debug("cannot announce over mDNS: %s", avahi_strerror(error));
}

static void on_group(AvahiEntryGroup *group, AvahiEntryGroupState state, void *context)
{
	struct announcer *announcer = context;
	if (state == AVAHI_ENTRY_GROUP_ESTABLISHED) {
		log_line("announced over mDNS as '%s'", announcer->name);
	} else if (state == AVAHI_ENTRY_GROUP_COLLISION) {
		avahi_entry_group_reset(group);
		next_name(announcer);
		publish(announcer);
	} else if (state == AVAHI_ENTRY_GROUP_FAILURE) {
		avahi_simple_poll_quit(announcer->poll);
	}
}

static void on_client(AvahiClient *client, AvahiClientState state, void *context)
{
	struct announcer *announcer = context;
	if (state == AVAHI_CLIENT_S_RUNNING) {
		if (!announcer->group)
			announcer->group = avahi_entry_group_new(client, on_group, announcer);
		if (announcer->group && avahi_entry_group_is_empty(announcer->group))
			publish(announcer);
	} else if (state == AVAHI_CLIENT_FAILURE) {
		avahi_simple_poll_quit(announcer->poll);
	} else if (state != AVAHI_CLIENT_CONNECTING && announcer->group) {
		avahi_entry_group_reset(announcer->group); /* the host is getting a new name */
	}
}

static void on_stop(G_GNUC_UNUSED AvahiWatch *watch, G_GNUC_UNUSED int fd,
		    G_GNUC_UNUSED AvahiWatchEvent event, void *context)
{
	avahi_simple_poll_quit(context);
}

/* Waits for a daemon if D-Bus is there, and returns when either goes away or the announcer stops. */
static void serve_one_daemon(struct announcer *announcer)
{
	announcer->poll = avahi_simple_poll_new();
	if (!announcer->poll)
		return;
	const AvahiPoll *api = avahi_simple_poll_get(announcer->poll);
	api->watch_new(api, announcer->stop, AVAHI_WATCH_IN, on_stop, announcer->poll);
	AvahiClient *client = avahi_client_new(api, AVAHI_CLIENT_NO_FAIL, on_client, announcer, NULL);
	if (client) {
		avahi_simple_poll_loop(announcer->poll);
		avahi_client_free(client);
	}
	announcer->group = NULL;
	avahi_simple_poll_free(announcer->poll);
}

static void *announce(void *context)
{
	struct announcer *announcer = context;
	struct pollfd stop = {.fd = announcer->stop, .events = POLLIN};
	do
		serve_one_daemon(announcer);
	while (poll(&stop, 1, RETRY_MS) <= 0);
	return NULL;
}

struct announcer *announcer_start(const struct listener *listener, const char *public_url)
{
	g_autofree char *host = g_str_to_ascii(g_get_host_name(), "C");
	struct announcer *announcer = g_new(struct announcer, 1);
	*announcer = (struct announcer){
		.stop = eventfd(0, EFD_CLOEXEC),
		.port = listener->port,
		.protocol = avahi_af_to_proto(public_url ? AF_UNSPEC : listener->family),
		.name = avahi_strdup_printf("stagefs on %.40s", host),
		.url_record = public_url ? g_strconcat("url=", public_url, NULL) : NULL,
	};
	if (announcer->stop < 0 || pthread_create(&announcer->thread, NULL, announce, announcer))
		g_error("cannot start a thread");
	return announcer;
}

void announcer_stop(struct announcer *announcer)
{
	eventfd_write(announcer->stop, 1);
	pthread_join(announcer->thread, NULL);
	close(announcer->stop);
	avahi_free(announcer->name);
	g_free(announcer->url_record);
	g_free(announcer);
}
