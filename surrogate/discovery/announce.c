#include "surrogate/discovery/announce.h"

#include <avahi-client/publish.h>
#include <avahi-common/alternative.h>
#include <avahi-common/error.h>
#include <avahi-common/malloc.h>
#include <sys/socket.h>

#include "common/base/log.h"
#include "common/net/mdns.h"
#include "common/proto/surrogate_api.h"

enum { RETRY_MS = 10000, RENAMES_MAX = 100 };

/* Only the mDNS thread uses this while it runs. */
struct announcer {
	struct mdns mdns;
	uint16_t port;
	AvahiProtocol protocol;
	char *name, *url_record;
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
		mdns_reconnect(&announcer->mdns);
	}
}

static void on_state(void *context, AvahiClient *client, AvahiClientState state)
{
	struct announcer *announcer = context;
	if (state == AVAHI_CLIENT_S_RUNNING) {
		if (!announcer->group)
			announcer->group = avahi_entry_group_new(client, on_group, announcer);
		if (announcer->group && avahi_entry_group_is_empty(announcer->group))
			publish(announcer);
	} else if (announcer->group) {
		avahi_entry_group_reset(announcer->group); /* the host is getting a new name */
	}
}

static void on_disconnected(void *context)
{
	struct announcer *announcer = context;
	announcer->group = NULL;
}

struct announcer *announcer_start(const struct listener *listener, const char *public_url)
{
	g_autofree char *host = g_str_to_ascii(g_get_host_name(), "C");
	struct announcer *announcer = g_new(struct announcer, 1);
	*announcer = (struct announcer){
		.mdns = {on_state, on_disconnected, announcer, .retry_ms = RETRY_MS},
		.port = listener->port,
		.protocol = avahi_af_to_proto(public_url ? AF_UNSPEC : listener->family),
		.name = avahi_strdup_printf("stagefs on %.40s", host),
		.url_record = public_url ? g_strconcat("url=", public_url, NULL) : NULL,
	};
	mdns_start(&announcer->mdns);
	return announcer;
}

void announcer_stop(struct announcer *announcer)
{
	mdns_stop(&announcer->mdns);
	avahi_free(announcer->name);
	g_free(announcer->url_record);
	g_free(announcer);
}
