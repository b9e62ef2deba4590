#include "client-proxy/surrogates/discovery.h"

#include <avahi-client/client.h>
#include <avahi-client/lookup.h>
#include <avahi-common/malloc.h>
#include <avahi-common/simple-watch.h>
#include <errno.h>
#include <poll.h>
#include <pthread.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "common/proto/surrogate_api.h"

enum { RESOLVING_MAX = 32, FINDS_MAX = 32, RETRY_MS = 30 * 1000 };

/* Avahi's calls wait for D-Bus, so they all belong to a thread of their own. */
struct discovery {
	void (*found)(void *context, const char *url);
	void *context;
	pthread_t thread;
	int stop, news; /* eventfds, to the thread and from it */
	struct watch watch;
	pthread_mutex_t lock;
	GPtrArray *finds; /* guarded by `lock` */

	/* The thread's own. */
	AvahiSimplePoll *poll;
	AvahiServiceBrowser *browser;
	unsigned resolving;
	GHashTable *second_choices; /* the resolvers that look for an IPv6 address */
};

static char *url_of(const AvahiAddress *address, AvahiIfIndex interface, uint16_t port, AvahiStringList *text)
{
	AvahiStringList *record = avahi_string_list_find(text, "url");
	char *key, *value = NULL;
	if (record && !avahi_string_list_get_pair(record, &key, &value, NULL)) {
		char *url = g_strdup(value);
		avahi_free(key);
		avahi_free(value);
		return url;
	}
	char host[AVAHI_ADDRESS_STR_MAX];
	avahi_address_snprint(host, sizeof host, address);
	if (address->proto == AVAHI_PROTO_INET)
		return g_strdup_printf("http://%s:%u", host, port);
	if (g_str_has_prefix(host, "fe80:"))
		return g_strdup_printf("http://[%s%%25%d]:%u", host, interface, port);
	return g_strdup_printf("http://[%s]:%u", host, port);
}

static void on_resolved(AvahiServiceResolver *resolver, AvahiIfIndex interface, AvahiProtocol protocol,
			AvahiResolverEvent event, const char *name, const char *type, const char *domain,
			const char *host, const AvahiAddress *address, uint16_t port, AvahiStringList *text,
			AvahiLookupResultFlags flags, void *context);

/* A host with both kinds of address would be taken up twice, so IPv6 is only the second choice. */
static void resolve(struct discovery *discovery, AvahiClient *client, AvahiIfIndex interface,
		    AvahiProtocol protocol, const char *name, const char *domain, AvahiProtocol wanted)
{
	if (discovery->resolving >= RESOLVING_MAX)
		return;
	AvahiServiceResolver *resolver =
		avahi_service_resolver_new(client, interface, protocol, name, SURROGATE_SERVICE, domain,
					   wanted, 0, on_resolved, discovery);
	discovery->resolving += resolver != NULL;
	if (resolver && wanted == AVAHI_PROTO_INET6)
		g_hash_table_add(discovery->second_choices, resolver);
}

static void report(struct discovery *discovery, char *url)
{
	pthread_mutex_lock(&discovery->lock);
	if (url && discovery->finds->len < FINDS_MAX)
		g_ptr_array_add(discovery->finds, g_steal_pointer(&url));
	pthread_mutex_unlock(&discovery->lock);
	eventfd_write(discovery->news, 1);
	g_free(url);
}

static void on_resolved(AvahiServiceResolver *resolver, AvahiIfIndex interface, AvahiProtocol protocol,
			AvahiResolverEvent event, const char *name, G_GNUC_UNUSED const char *type,
			const char *domain, G_GNUC_UNUSED const char *host, const AvahiAddress *address,
			uint16_t port, AvahiStringList *text, G_GNUC_UNUSED AvahiLookupResultFlags flags,
			void *context)
{
	struct discovery *discovery = context;
	discovery->resolving--;
	bool second_choice = g_hash_table_remove(discovery->second_choices, resolver);
	if (event == AVAHI_RESOLVER_FOUND)
		report(discovery, url_of(address, interface, port, text));
	else if (!second_choice && protocol == AVAHI_PROTO_INET6)
		resolve(discovery, avahi_service_resolver_get_client(resolver), interface, protocol, name,
			domain, AVAHI_PROTO_INET6);
	avahi_service_resolver_free(resolver);
}

static void on_browsed(AvahiServiceBrowser *browser, AvahiIfIndex interface, AvahiProtocol protocol,
		       AvahiBrowserEvent event, const char *name, G_GNUC_UNUSED const char *type,
		       const char *domain, G_GNUC_UNUSED AvahiLookupResultFlags flags, void *context)
{
	struct discovery *discovery = context;
	if (event == AVAHI_BROWSER_NEW)
		resolve(discovery, avahi_service_browser_get_client(browser), interface, protocol, name,
			domain, AVAHI_PROTO_INET);
	else if (event == AVAHI_BROWSER_FAILURE)
		avahi_simple_poll_quit(discovery->poll);
}

static void on_client(AvahiClient *client, AvahiClientState state, void *context)
{
	struct discovery *discovery = context;
	if (state == AVAHI_CLIENT_FAILURE)
		avahi_simple_poll_quit(discovery->poll);
	else if (state != AVAHI_CLIENT_CONNECTING && !discovery->browser)
		discovery->browser =
			avahi_service_browser_new(client, AVAHI_IF_UNSPEC, AVAHI_PROTO_UNSPEC,
						  SURROGATE_SERVICE, NULL, 0, on_browsed, discovery);
}

static void on_stop(G_GNUC_UNUSED AvahiWatch *watch, G_GNUC_UNUSED int fd,
		    G_GNUC_UNUSED AvahiWatchEvent event, void *poll)
{
	avahi_simple_poll_quit(poll);
}

/* Returns when D-Bus or the daemon is missing or goes away, or when discovery stops. */
static void browse_once(struct discovery *discovery)
{
	discovery->poll = avahi_simple_poll_new();
	if (!discovery->poll)
		return;
	const AvahiPoll *api = avahi_simple_poll_get(discovery->poll);
	api->watch_new(api, discovery->stop, AVAHI_WATCH_IN, on_stop, discovery->poll);
	AvahiClient *client = avahi_client_new(api, AVAHI_CLIENT_NO_FAIL, on_client, discovery, NULL);
	if (client) {
		avahi_simple_poll_loop(discovery->poll);
		avahi_client_free(client);
	}
	avahi_simple_poll_free(discovery->poll);
	discovery->browser = NULL;
	discovery->resolving = 0;
	g_hash_table_remove_all(discovery->second_choices);
}

static void *browse(void *context)
{
	struct discovery *discovery = context;
	struct pollfd stop = {.fd = discovery->stop, .events = POLLIN};
	do
		browse_once(discovery);
	while (poll(&stop, 1, RETRY_MS) <= 0);
	return NULL;
}

static void on_news(void *context, G_GNUC_UNUSED uint32_t events)
{
	struct discovery *discovery = context;
	eventfd_t ignored;
	eventfd_read(discovery->news, &ignored);
	pthread_mutex_lock(&discovery->lock);
	g_autoptr(GPtrArray) finds = discovery->finds;
	discovery->finds = g_ptr_array_new_with_free_func(g_free);
	pthread_mutex_unlock(&discovery->lock);
	for (guint i = 0; i < finds->len; i++)
		discovery->found(discovery->context, finds->pdata[i]);
}

struct discovery *discovery_start(struct loop *loop, void (*found)(void *context, const char *url),
				  void *context)
{
	struct discovery *discovery = g_new(struct discovery, 1);
	*discovery = (struct discovery){
		.found = found,
		.context = context,
		.stop = eventfd(0, EFD_CLOEXEC),
		.news = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK),
		.finds = g_ptr_array_new_with_free_func(g_free),
		.second_choices = g_hash_table_new(NULL, NULL),
	};
	pthread_mutex_init(&discovery->lock, NULL);
	if (discovery->stop < 0 || discovery->news < 0 ||
	    (errno = pthread_create(&discovery->thread, NULL, browse, discovery)))
		g_error("cannot start a thread: %s", g_strerror(errno));
	watch_start(&discovery->watch, loop, discovery->news, EPOLLIN, on_news, discovery);
	return discovery;
}

void discovery_stop(struct discovery *discovery)
{
	eventfd_write(discovery->stop, 1);
	pthread_join(discovery->thread, NULL);
	watch_stop(&discovery->watch);
	close(discovery->stop);
	close(discovery->news);
	pthread_mutex_destroy(&discovery->lock);
	g_ptr_array_unref(discovery->finds);
	g_hash_table_unref(discovery->second_choices);
	g_free(discovery);
}
