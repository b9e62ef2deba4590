#include "client-proxy/surrogates/surrogate_list.h"

#include <errno.h>

#include "client-proxy/surrogates/discovery.h"
#include "client-proxy/surrogates/distance.h"
#include "client-proxy/surrogates/garbage_collector.h"
#include "client-proxy/surrogates/relay.h"
#include "client-proxy/surrogates/url.h"
#include "common/base/log.h"

#define SIGHTINGS_LOOKED_AT (2 * SECOND)

struct member {
	struct surrogate *surrogate;
	struct downloader *downloader;
	struct tidier *tidier;
	struct relay *relay;
};

struct roster {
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
	tidier_missing(((struct member *)member)->tidier, claim);
}

static struct surrogate *enrol(struct roster *roster, const char *url, const char *token, bool discovered)
{
	struct member *member = g_new(struct member, 1);
	struct surrogate *surrogate = surrogate_new(&roster->host, url, token, discovered);
	struct downloader_parts parts = {
		roster->parts.loop, roster->parts.workers, roster->parts.link, surrogate, on_missing, member};
	*member = (struct member){
		.surrogate = surrogate,
		.downloader = downloader_new(&parts),
		.tidier = tidier_new(surrogate, roster->tickets, roster->host.changed, roster->host.context),
		.relay = relay_new(roster->parts.link, surrogate),
	};
	g_ptr_array_add(roster->members, member);
	g_ptr_array_add(roster->surrogates, surrogate);
	roster->host.changed(roster->host.context);
	return surrogate;
}

static void free_member(struct roster *roster, guint index)
{
	struct member *member = g_ptr_array_remove_index(roster->members, index);
	g_ptr_array_remove_index(roster->surrogates, index);
	downloader_free(member->downloader);
	tidier_free(member->tidier);
	relay_free(member->relay);
	surrogate_free(member->surrogate);
	g_free(member);
}

static struct surrogate *find(const struct roster *roster, const char *url)
{
	for (guint i = 0; i < roster->surrogates->len; i++) {
		struct surrogate *surrogate = roster->surrogates->pdata[i];
		if (surrogate->state < SURROGATE_LEAVING && g_str_equal(surrogate->url, url))
			return surrogate;
	}
	return NULL;
}

static struct member *member_with_lease(const struct roster *roster, uint64_t lease)
{
	guint index;
	struct surrogate *surrogate = surrogate_with_lease(roster->surrogates, lease);
	return g_ptr_array_find(roster->surrogates, surrogate, &index) ? roster->members->pdata[index] : NULL;
}

static unsigned count_kind(const struct roster *roster, bool discovered)
{
	unsigned count = 0;
	for (guint i = 0; i < roster->surrogates->len; i++) {
		const struct surrogate *surrogate = roster->surrogates->pdata[i];
		count += surrogate->state < SURROGATE_LEAVING && surrogate->discovered == discovered;
	}
	return count;
}

int roster_add(struct roster *roster, const char *text, const char *token, struct surrogate **added,
	       char **why)
{
	g_autofree char *url = NULL, *own_token = NULL;
	int error = surrogate_url_parse(text, &url, &own_token, why);
	if (error)
		return error;
	*added = find(roster, url);
	if ((!*added || (*added)->discovered) && count_kind(roster, false) >= NAMED_MOST)
		return fail(why, -ENOSPC,
			    "a mount can have at most %d surrogates; `stagefs surrogate remove` one",
			    NAMED_MOST);
	if (*added)
		surrogate_name(*added, token ? token : own_token);
	else
		*added = enrol(roster, url, token ? token : own_token, false);
	return 0;
}

int roster_remove(struct roster *roster, const char *text, char **why)
{
	g_autofree char *url = NULL, *token = NULL;
	int error = surrogate_url_parse(text, &url, &token, why);
	if (error)
		return error;
	struct surrogate *surrogate = find(roster, url);
	if (!surrogate)
		return fail(why, -ENOENT,
			    "%s is not one of this mount's surrogates; see `stagefs surrogate list`", url);
	if (roster->aimed == surrogate)
		roster->aimed = NULL;
	surrogate_leave(surrogate);
	return 0;
}

void roster_aim(struct roster *roster, const struct surrogate *surrogate)
{
	roster->aimed = surrogate;
}

const struct surrogate *roster_aimed(const struct roster *roster)
{
	return roster->aimed;
}

const GPtrArray *roster_surrogates(const struct roster *roster)
{
	return roster->surrogates;
}

static void on_found(void *context, const char *text)
{
	struct roster *roster = context;
	g_autofree char *url = NULL, *token = NULL;
	if (surrogate_url_parse(text, &url, &token, NULL) ||
	    g_ptr_array_find_with_equal_func(roster->sightings, url, g_str_equal, NULL))
		return;
	if (roster->sightings->len == DISCOVERED_MOST)
		g_ptr_array_remove_index(roster->sightings, 0);
	g_ptr_array_add(roster->sightings, g_steal_pointer(&url));
	roster->host.changed(roster->host.context);
}

/* Makes way for a newly discovered surrogate, if need be in place of the oldest that is of no use. */
static bool make_way(struct roster *roster)
{
	for (guint i = 0; count_kind(roster, true) >= DISCOVERED_MOST && i < roster->surrogates->len; i++) {
		struct surrogate *surrogate = roster->surrogates->pdata[i];
		if (surrogate->discovered &&
		    (surrogate->state == SURROGATE_AWAY || surrogate->state == SURROGATE_REFUSED))
			surrogate_leave(surrogate);
	}
	return count_kind(roster, true) < DISCOVERED_MOST;
}

static void take_up_sightings(struct roster *roster)
{
	if (roster->sightings->len && !pump_is_far(monitor_figure(link_latency(roster->parts.link)))) {
		timer_within(&roster->look_again, roster->parts.loop, SIGHTINGS_LOOKED_AT,
			     roster->host.changed, roster->host.context);
		return;
	}
	for (guint i = 0; i < roster->sightings->len; i++) {
		struct surrogate *known = find(roster, roster->sightings->pdata[i]);
		if (known)
			surrogate_check(known, SECOND);
		else if (make_way(roster))
			enrol(roster, roster->sightings->pdata[i], NULL, true);
	}
	g_ptr_array_set_size(roster->sightings, 0);
}

static void review_discovery(struct roster *roster)
{
	if (settings_values(roster->parts.settings)->discovery) {
		if (!roster->discovery)
			roster->discovery = discovery_start(roster->parts.loop, on_found, roster);
		take_up_sightings(roster);
		return;
	}
	g_clear_pointer(&roster->discovery, discovery_stop);
	g_ptr_array_set_size(roster->sightings, 0);
	for (guint i = 0; i < roster->surrogates->len; i++) {
		struct surrogate *surrogate = roster->surrogates->pdata[i];
		if (surrogate->discovered && surrogate->state < SURROGATE_LEAVING)
			surrogate_leave(surrogate);
	}
}

static void review_standby(struct roster *roster)
{
	struct distances distances = {.pump = monitor_figure(link_latency(roster->parts.link))};
	for (guint i = 0; i < roster->surrogates->len; i++) {
		const struct surrogate *surrogate = roster->surrogates->pdata[i];
		int64_t distance = surrogate_distance(surrogate);
		if (surrogate->state == SURROGATE_ACTIVE &&
		    (!distances.nearest || distance < distances.nearest))
			distances.nearest = distance;
	}
	for (guint i = 0; i < roster->surrogates->len; i++) {
		struct surrogate *surrogate = roster->surrogates->pdata[i];
		distances.own = surrogate_distance(surrogate);
		if (surrogate->state == SURROGATE_ACTIVE)
			surrogate->standby = is_too_far(&distances, surrogate->standby);
	}
}

void roster_count(struct roster *roster)
{
	g_autoptr(GArray) leases = g_array_new(FALSE, FALSE, sizeof(struct lease_view));
	for (guint i = 0; i < roster->surrogates->len; i++) {
		const struct surrogate *surrogate = roster->surrogates->pdata[i];
		bool wanted = roster->aimed ? roster->aimed == surrogate : !surrogate->standby;
		struct lease_view view = {surrogate->lease, wanted && surrogate->state <= SURROGATE_RESTING};
		if (view.lease)
			g_array_append_val(leases, view);
	}
	tickets_set_leases(roster->tickets, (struct lease_view *)(void *)leases->data, leases->len);
}

void roster_review(struct roster *roster, const struct orders *orders)
{
	review_discovery(roster);
	review_standby(roster);
	roster_count(roster);
	for (guint i = roster->members->len; i-- > 0;) {
		struct member *member = roster->members->pdata[i];
		downloader_review(member->downloader);
		tidier_review(member->tidier, orders_cost(orders, member->surrogate->lease) != 0);
		if (member->surrogate->state == SURROGATE_LEFT)
			free_member(roster, i);
	}
}

void roster_link_changed(struct roster *roster)
{
	for (guint i = 0; i < roster->members->len; i++) {
		struct member *member = roster->members->pdata[i];
		relay_reset(member->relay);
		surrogate_check(member->surrogate, 0);
	}
}

static int64_t rank(void *context, uint64_t lease)
{
	struct roster *roster = context;
	const struct surrogate *surrogate = surrogate_with_lease(roster->surrogates, lease);
	if (!surrogate || !surrogate_serves(surrogate, !link_is_up(roster->parts.link)))
		return -1;
	return surrogate_distance(surrogate) + (surrogate->state == SURROGATE_RESTING ? HOUR : 0);
}

struct downloader *roster_claim(struct roster *roster, uint64_t ino, uint64_t chunk, struct claim *claim)
{
	if (!tickets_claim(roster->tickets, ino, chunk, rank, roster, claim))
		return NULL;
	return member_with_lease(roster, claim->lease)->downloader;
}

void roster_relay(struct roster *roster, struct reader *body)
{
	struct relayed_batch batch;
	relayed_batch_get(body, &batch);
	if (!wire_done(body))
		return;
	struct member *member = member_with_lease(roster, batch.lease);
	if (member)
		relay_take(member->relay, &batch);
	else
		relay_refuse(roster->parts.link, &batch);
}

struct roster *roster_new(const struct pool_parts *parts, struct tickets *tickets, task_fn changed,
			  void *context)
{
	struct roster *roster = g_new(struct roster, 1);
	*roster = (struct roster){
		.parts = *parts,
		.tickets = tickets,
		.host = {parts->loop, parts->db, changed, context},
		.members = g_ptr_array_new(),
		.surrogates = g_ptr_array_new(),
		.sightings = g_ptr_array_new_with_free_func(g_free),
	};
	g_autoptr(GPtrArray) urls = g_ptr_array_new_with_free_func(g_free);
	DB_EACH(row, parts->db, "SELECT url FROM surrogates ORDER BY rowid", "")
		g_ptr_array_add(urls, g_strdup(db_column_string(row, 0)));
	for (guint i = 0; i < urls->len; i++)
		enrol(roster, urls->pdata[i], NULL,
		      db_int(parts->db, "SELECT discovered FROM surrogates WHERE url = ?", "s",
			     urls->pdata[i]));
	return roster;
}

void roster_free(struct roster *roster)
{
	g_clear_pointer(&roster->discovery, discovery_stop);
	timer_stop(&roster->look_again);
	while (roster->members->len)
		free_member(roster, roster->members->len - 1);
	g_ptr_array_unref(roster->members);
	g_ptr_array_unref(roster->surrogates);
	g_ptr_array_unref(roster->sightings);
	g_free(roster);
}
