#include "client-proxy/surrogates/surrogate_list.h"

#include <errno.h>

#include "client-proxy/surrogates/discovery.h"
#include "client-proxy/surrogates/distance.h"
#include "client-proxy/surrogates/garbage_collector.h"
#include "client-proxy/surrogates/relay.h"
#include "client-proxy/surrogates/url.h"
#include "common/base/log.h"

#define SIGHTINGS_LOOKED_AT (2 * SECOND)

struct list_member {
	struct surrogate *surrogate;
	struct downloader *downloader;
	struct garbage_collector *garbage_collector;
	struct relay *relay;
};

struct surrogate_list {
	struct pool_parts parts;
	struct tickets *tickets;
	struct surrogate_host host;
	GPtrArray *members, *surrogates; /* in step */
	const struct surrogate *aimed;
	struct discovery *discovery;
	GPtrArray *sightings; /* URLs that were announced, and wait for the pump to be far */
	struct timer look_again;
};

static void on_missing(void *member, const struct claim *claim)
{
	garbage_collector_missing(((struct list_member *)member)->garbage_collector, claim);
}

static struct surrogate *enrol(struct surrogate_list *surrogate_list, const char *url, const char *token,
			       bool discovered)
{
	struct list_member *member = g_new(struct list_member, 1);
	struct surrogate *surrogate = surrogate_new(&surrogate_list->host, url, token, discovered);
	struct downloader_parts parts = {surrogate_list->parts.loop,
					 surrogate_list->parts.workers,
					 surrogate_list->parts.link,
					 surrogate,
					 on_missing,
					 member};
	*member = (struct list_member){
		.surrogate = surrogate,
		.downloader = downloader_new(&parts),
		.garbage_collector =
			garbage_collector_new(surrogate, surrogate_list->tickets,
					      surrogate_list->host.changed, surrogate_list->host.context),
		.relay = relay_new(surrogate_list->parts.link, surrogate),
	};
	g_ptr_array_add(surrogate_list->members, member);
	g_ptr_array_add(surrogate_list->surrogates, surrogate);
	surrogate_list->host.changed(surrogate_list->host.context);
	return surrogate;
}

static void free_member(struct surrogate_list *surrogate_list, guint index)
{
	struct list_member *member = g_ptr_array_remove_index(surrogate_list->members, index);
	g_ptr_array_remove_index(surrogate_list->surrogates, index);
	downloader_free(member->downloader);
	garbage_collector_free(member->garbage_collector);
	relay_free(member->relay);
	surrogate_free(member->surrogate);
	g_free(member);
}

static struct surrogate *find(const struct surrogate_list *surrogate_list, const char *url)
{
	for (guint i = 0; i < surrogate_list->surrogates->len; i++) {
		struct surrogate *surrogate = surrogate_list->surrogates->pdata[i];
		if (surrogate->state < SURROGATE_LEAVING && g_str_equal(surrogate->url, url))
			return surrogate;
	}
	return NULL;
}

static struct list_member *member_with_lease(const struct surrogate_list *surrogate_list, uint64_t lease)
{
	guint index;
	struct surrogate *surrogate = surrogate_with_lease(surrogate_list->surrogates, lease);
	return g_ptr_array_find(surrogate_list->surrogates, surrogate, &index)
		       ? surrogate_list->members->pdata[index]
		       : NULL;
}

static unsigned count_kind(const struct surrogate_list *surrogate_list, bool discovered)
{
	unsigned count = 0;
	for (guint i = 0; i < surrogate_list->surrogates->len; i++) {
		const struct surrogate *surrogate = surrogate_list->surrogates->pdata[i];
		count += surrogate->state < SURROGATE_LEAVING && surrogate->discovered == discovered;
	}
	return count;
}

int surrogate_list_add(struct surrogate_list *surrogate_list, const char *text, const char *token,
		       struct surrogate **added, char **why)
{
	g_autofree char *url = NULL, *own_token = NULL;
	int error = surrogate_url_parse(text, &url, &own_token, why);
	if (error)
		return error;
	*added = find(surrogate_list, url);
	if ((!*added || (*added)->discovered) && count_kind(surrogate_list, false) >= NAMED_MAX)
		return fail(why, -ENOSPC,
			    "a mount can have at most %d surrogates; `stagefs surrogate remove` one",
			    NAMED_MAX);
	if (*added)
		surrogate_name(*added, token ? token : own_token);
	else
		*added = enrol(surrogate_list, url, token ? token : own_token, false);
	return 0;
}

int surrogate_list_remove(struct surrogate_list *surrogate_list, const char *text, char **why)
{
	g_autofree char *url = NULL, *token = NULL;
	int error = surrogate_url_parse(text, &url, &token, why);
	if (error)
		return error;
	struct surrogate *surrogate = find(surrogate_list, url);
	if (!surrogate)
		return fail(why, -ENOENT,
			    "%s is not one of this mount's surrogates; see `stagefs surrogate list`", url);
	if (surrogate_list->aimed == surrogate)
		surrogate_list->aimed = NULL;
	surrogate_leave(surrogate);
	return 0;
}

void surrogate_list_aim(struct surrogate_list *surrogate_list, const struct surrogate *surrogate)
{
	surrogate_list->aimed = surrogate;
}

const struct surrogate *surrogate_list_aimed(const struct surrogate_list *surrogate_list)
{
	return surrogate_list->aimed;
}

const GPtrArray *surrogate_list_surrogates(const struct surrogate_list *surrogate_list)
{
	return surrogate_list->surrogates;
}

static void on_found(void *context, const char *text)
{
	struct surrogate_list *surrogate_list = context;
	g_autofree char *url = NULL, *token = NULL;
	if (surrogate_url_parse(text, &url, &token, NULL) ||
	    g_ptr_array_find_with_equal_func(surrogate_list->sightings, url, g_str_equal, NULL))
		return;
	if (surrogate_list->sightings->len == DISCOVERED_MAX)
		g_ptr_array_remove_index(surrogate_list->sightings, 0);
	g_ptr_array_add(surrogate_list->sightings, g_steal_pointer(&url));
	surrogate_list->host.changed(surrogate_list->host.context);
}

/* Makes way for a newly discovered surrogate, if need be in place of the oldest that is of no use. */
static bool make_way(struct surrogate_list *surrogate_list)
{
	for (guint i = 0;
	     count_kind(surrogate_list, true) >= DISCOVERED_MAX && i < surrogate_list->surrogates->len; i++) {
		struct surrogate *surrogate = surrogate_list->surrogates->pdata[i];
		if (surrogate->discovered &&
		    (surrogate->state == SURROGATE_AWAY || surrogate->state == SURROGATE_REFUSED))
			surrogate_leave(surrogate);
	}
	return count_kind(surrogate_list, true) < DISCOVERED_MAX;
}

static void take_up_sightings(struct surrogate_list *surrogate_list)
{
	if (surrogate_list->sightings->len &&
	    !pump_is_far(monitor_figure(link_latency(surrogate_list->parts.link)))) {
		timer_within(&surrogate_list->look_again, surrogate_list->parts.loop, SIGHTINGS_LOOKED_AT,
			     surrogate_list->host.changed, surrogate_list->host.context);
		return;
	}
	for (guint i = 0; i < surrogate_list->sightings->len; i++) {
		struct surrogate *known = find(surrogate_list, surrogate_list->sightings->pdata[i]);
		if (known)
			surrogate_check(known, SECOND);
		else if (make_way(surrogate_list))
			enrol(surrogate_list, surrogate_list->sightings->pdata[i], NULL, true);
	}
	g_ptr_array_set_size(surrogate_list->sightings, 0);
}

static void review_discovery(struct surrogate_list *surrogate_list)
{
	if (settings_values(surrogate_list->parts.settings)->discovery) {
		if (!surrogate_list->discovery)
			surrogate_list->discovery =
				discovery_start(surrogate_list->parts.loop, on_found, surrogate_list);
		take_up_sightings(surrogate_list);
		return;
	}
	g_clear_pointer(&surrogate_list->discovery, discovery_stop);
	g_ptr_array_set_size(surrogate_list->sightings, 0);
	for (guint i = 0; i < surrogate_list->surrogates->len; i++) {
		struct surrogate *surrogate = surrogate_list->surrogates->pdata[i];
		if (surrogate->discovered && surrogate->state < SURROGATE_LEAVING)
			surrogate_leave(surrogate);
	}
}

static void review_standby(struct surrogate_list *surrogate_list)
{
	struct distances distances = {.pump = monitor_figure(link_latency(surrogate_list->parts.link))};
	for (guint i = 0; i < surrogate_list->surrogates->len; i++) {
		const struct surrogate *surrogate = surrogate_list->surrogates->pdata[i];
		int64_t distance = surrogate_distance(surrogate);
		if (surrogate->state == SURROGATE_ACTIVE &&
		    (!distances.nearest || distance < distances.nearest))
			distances.nearest = distance;
	}
	for (guint i = 0; i < surrogate_list->surrogates->len; i++) {
		struct surrogate *surrogate = surrogate_list->surrogates->pdata[i];
		distances.own = surrogate_distance(surrogate);
		if (surrogate->state == SURROGATE_ACTIVE)
			surrogate->standby = is_too_far(&distances, surrogate->standby);
	}
}

void surrogate_list_count(struct surrogate_list *surrogate_list)
{
	g_autoptr(GArray) leases = g_array_new(FALSE, FALSE, sizeof(struct lease_view));
	for (guint i = 0; i < surrogate_list->surrogates->len; i++) {
		const struct surrogate *surrogate = surrogate_list->surrogates->pdata[i];
		bool wanted =
			surrogate_list->aimed ? surrogate_list->aimed == surrogate : !surrogate->standby;
		struct lease_view view = {surrogate->lease, wanted && surrogate->state <= SURROGATE_RESTING};
		if (view.lease)
			g_array_append_val(leases, view);
	}
	tickets_set_leases(surrogate_list->tickets, (struct lease_view *)(void *)leases->data, leases->len);
}

void surrogate_list_review(struct surrogate_list *surrogate_list, const struct orders *orders)
{
	review_discovery(surrogate_list);
	review_standby(surrogate_list);
	surrogate_list_count(surrogate_list);
	for (guint i = surrogate_list->members->len; i-- > 0;) {
		struct list_member *member = surrogate_list->members->pdata[i];
		downloader_review(member->downloader);
		garbage_collector_review(member->garbage_collector,
					 orders_cost(orders, member->surrogate->lease) != 0);
		if (member->surrogate->state == SURROGATE_LEFT)
			free_member(surrogate_list, i);
	}
}

void surrogate_list_link_changed(struct surrogate_list *surrogate_list)
{
	for (guint i = 0; i < surrogate_list->members->len; i++) {
		struct list_member *member = surrogate_list->members->pdata[i];
		relay_reset(member->relay);
		surrogate_check(member->surrogate, 0);
	}
}

static int64_t rank(void *context, uint64_t lease)
{
	struct surrogate_list *surrogate_list = context;
	const struct surrogate *surrogate = surrogate_with_lease(surrogate_list->surrogates, lease);
	if (!surrogate || !surrogate_serves(surrogate, !link_is_up(surrogate_list->parts.link)))
		return -1;
	return surrogate_distance(surrogate) + (surrogate->state == SURROGATE_RESTING ? HOUR : 0);
}

struct downloader *surrogate_list_claim(struct surrogate_list *surrogate_list, uint64_t ino, uint64_t chunk,
					struct claim *claim)
{
	if (!tickets_claim(surrogate_list->tickets, ino, chunk, rank, surrogate_list, claim))
		return NULL;
	return member_with_lease(surrogate_list, claim->lease)->downloader;
}

void surrogate_list_relay(struct surrogate_list *surrogate_list, struct reader *body)
{
	struct relayed_batch batch;
	relayed_batch_get(body, &batch);
	if (!wire_done(body))
		return;
	struct list_member *member = member_with_lease(surrogate_list, batch.lease);
	if (member)
		relay_take(member->relay, &batch);
	else
		relay_refuse(surrogate_list->parts.link, &batch);
}

struct surrogate_list *surrogate_list_new(const struct pool_parts *parts, struct tickets *tickets,
					  task_fn changed, void *context)
{
	struct surrogate_list *surrogate_list = g_new(struct surrogate_list, 1);
	*surrogate_list = (struct surrogate_list){
		.parts = *parts,
		.tickets = tickets,
		.host = {parts->loop, parts->db, changed, context},
		.members = g_ptr_array_new(),
		.surrogates = g_ptr_array_new(),
		.sightings = g_ptr_array_new_with_free_func(g_free),
	};
	g_autoptr(GPtrArray) urls = surrogate_stored_urls(parts->db);
	for (guint i = 0; i < urls->len; i++)
		enrol(surrogate_list, urls->pdata[i], NULL,
		      surrogate_was_discovered(parts->db, urls->pdata[i]));
	return surrogate_list;
}

void surrogate_list_free(struct surrogate_list *surrogate_list)
{
	g_clear_pointer(&surrogate_list->discovery, discovery_stop);
	timer_stop(&surrogate_list->look_again);
	while (surrogate_list->members->len)
		free_member(surrogate_list, surrogate_list->members->len - 1);
	g_ptr_array_unref(surrogate_list->members);
	g_ptr_array_unref(surrogate_list->surrogates);
	g_ptr_array_unref(surrogate_list->sightings);
	g_free(surrogate_list);
}
