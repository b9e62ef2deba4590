#include "client-proxy/surrogates/discovery.h"

#include <avahi-client/lookup.h>
#include <avahi-common/malloc.h>
#include <errno.h>
#include <pthread.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "common/net/mdns.h"
#include "common/proto/surrogate_api.h"

enum { RESOLVING_MAX = 32, URLS_QUEUED_MAX = 32, RETRY_MS = 30 * 1000 };

struct discovery {
	void (*found)(void *context, const char *url);
	void *context;
	struct mdns mdns;
	int wakeup; /* an eventfd, by which the mDNS thread says that `urls` has grown */
	struct watch watch;
	pthread_mutex_t lock;
	GPtrArray *urls; /* guarded by `lock` */

	/* Only the mDNS thread uses these. */
	AvahiServiceBrowser *browser;
	unsigned resolving;
	GHashTable *fallbacks; /* the resolvers that look for an IPv6 address */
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

/* Callers ask for IPv4 first and fall back to IPv6, so that a dual-stack host is found only once. */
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
		g_hash_table_add(discovery->fallbacks, resolver);
}

static void report(struct discovery *discovery, char *url)
{
	pthread_mutex_lock(&discovery->lock);
	if (url && discovery->urls->len < URLS_QUEUED_MAX)
		g_ptr_array_add(discovery->urls, g_steal_pointer(&url));
	pthread_mutex_unlock(&discovery->lock);
	eventfd_write(discovery->wakeup, 1);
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
	bool is_fallback = g_hash_table_remove(discovery->fallbacks, resolver);
	if (event == AVAHI_RESOLVER_FOUND)
		report(discovery, url_of(address, interface, port, text));
	else if (!is_fallback && protocol == AVAHI_PROTO_INET6)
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
		mdns_reconnect(&discovery->mdns);
}

static void on_state(void *context, AvahiClient *client, G_GNUC_UNUSED AvahiClientState state)
{
	struct discovery *discovery = context;
	if (!discovery->browser)
		discovery->browser =
			avahi_service_browser_new(client, AVAHI_IF_UNSPEC, AVAHI_PROTO_UNSPEC,
						  SURROGATE_SERVICE, NULL, 0, on_browsed, discovery);
}

static void on_disconnected(void *context)
{
	struct discovery *discovery = context;
	discovery->browser = NULL;
	discovery->resolving = 0;
	g_hash_table_remove_all(discovery->fallbacks);
}

static void on_wakeup(void *context, G_GNUC_UNUSED uint32_t events)
{
	struct discovery *discovery = context;
	eventfd_t ignored;
	eventfd_read(discovery->wakeup, &ignored);
	pthread_mutex_lock(&discovery->lock);
	g_autoptr(GPtrArray) urls = discovery->urls;
	discovery->urls = g_ptr_array_new_with_free_func(g_free);
	pthread_mutex_unlock(&discovery->lock);
	for (guint i = 0; i < urls->len; i++)
		discovery->found(discovery->context, urls->pdata[i]);
}

struct discovery *discovery_start(struct loop *loop, void (*found)(void *context, const char *url),
				  void *context)
{
	struct discovery *discovery = g_new(struct discovery, 1);
	*discovery = (struct discovery){
		.found = found,
		.context = context,
		.mdns = {on_state, on_disconnected, discovery, .retry_ms = RETRY_MS},
		.wakeup = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK),
		.urls = g_ptr_array_new_with_free_func(g_free),
		.fallbacks = g_hash_table_new(NULL, NULL),
	};
	pthread_mutex_init(&discovery->lock, NULL);
	if (discovery->wakeup < 0)
		g_error("cannot make an eventfd: %s", g_strerror(errno));
	mdns_start(&discovery->mdns);
	watch_start(&discovery->watch, loop, discovery->wakeup, EPOLLIN, on_wakeup, discovery);
	return discovery;
}

void discovery_stop(struct discovery *discovery)
{
	mdns_stop(&discovery->mdns);
	watch_stop(&discovery->watch);
	close(discovery->wakeup);
	pthread_mutex_destroy(&discovery->lock);
	g_ptr_array_unref(discovery->urls);
	g_hash_table_unref(discovery->fallbacks);
	g_free(discovery);
}
