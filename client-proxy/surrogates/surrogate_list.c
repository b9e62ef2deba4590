#include "client-proxy/surrogates/discovery.h"
#include "client-proxy/surrogates/distance.h"
#include "client-proxy/surrogates/garbage_collector.h"
#include "client-proxy/surrogates/pack_collector.h"
#include "client-proxy/surrogates/relay.h"
#include "client-proxy/surrogates/retired_folders.h"
#include "client-proxy/surrogates/surrogate_list_private.h"
#include "client-proxy/surrogates/url.h"
#include "common/base/log.h"

#define RECHECK_ANNOUNCED_AFTER (2 * SECOND)

struct list_member {
	struct surrogate *surrogate;
	struct downloader *downloader;
	struct garbage_collector *garbage_collector;
	struct pack_collector *pack_collector; /* in its place, for a bucket */
	struct relay *relay;
};

static void on_missing(void *context, const struct chunk_ref *ref)
{
	struct list_member *member = context;
	if (member->pack_collector)
		pack_collector_missing(member->pack_collector, ref);
	else
		garbage_collector_missing(member->garbage_collector, ref);
}

struct surrogate *list_add_member(struct surrogate_list *list, const char *url, const char *token,
				  bool discovered, const struct bucket_config *config)
{
	struct list_member *member = g_new(struct list_member, 1);
	struct surrogate *surrogate = surrogate_new(&list->host, url, token, discovered, config);
	struct downloader_parts parts = {list->parts.loop, list->parts.workers, list->parts.link,
					 surrogate,	   on_missing,		member};
	*member = (struct list_member){
		.surrogate = surrogate,
		.downloader = downloader_new(&parts),
		.relay = relay_new(list->parts.link, surrogate),
	};
	if (config)
		member->pack_collector = pack_collector_new(&list->parts, surrogate, list->tickets,
							    list->host.changed, list->host.context);
	else
		member->garbage_collector = garbage_collector_new(surrogate, list->tickets,
								  list->host.changed, list->host.context);
	g_ptr_array_add(list->members, member);
	g_ptr_array_add(list->surrogates, surrogate);
	list->host.changed(list->host.context);
	return surrogate;
}

static void free_member(struct surrogate_list *list, guint index)
{
	struct list_member *member = g_ptr_array_remove_index(list->members, index);
	g_ptr_array_remove_index(list->surrogates, index);
	downloader_free(member->downloader);
	g_clear_pointer(&member->garbage_collector, garbage_collector_free);
	g_clear_pointer(&member->pack_collector, pack_collector_free);
	relay_free(member->relay);
	surrogate_free(member->surrogate);
	g_free(member);
}

struct surrogate *list_find(const struct surrogate_list *list, const char *url)
{
	for (guint i = 0; i < list->surrogates->len; i++) {
		struct surrogate *surrogate = list->surrogates->pdata[i];
		if (surrogate->state < SURROGATE_LEAVING && g_str_equal(surrogate->url, url))
			return surrogate;
	}
	return NULL;
}

static struct list_member *member_with_lease(const struct surrogate_list *list, uint64_t lease)
{
	guint index;
	struct surrogate *surrogate = surrogate_with_lease(list->surrogates, lease);
	return g_ptr_array_find(list->surrogates, surrogate, &index) ? list->members->pdata[index] : NULL;
}

unsigned list_count_kind(const struct surrogate_list *list, bool discovered)
{
	unsigned count = 0;
	for (guint i = 0; i < list->surrogates->len; i++) {
		const struct surrogate *surrogate = list->surrogates->pdata[i];
		count += surrogate->state < SURROGATE_LEAVING && surrogate->discovered == discovered;
	}
	return count;
}

void surrogate_list_set_target(struct surrogate_list *list, const struct surrogate *surrogate)
{
	list->target = surrogate;
}

const struct surrogate *surrogate_list_target(const struct surrogate_list *list)
{
	return list->target;
}

const GPtrArray *surrogate_list_surrogates(const struct surrogate_list *list)
{
	return list->surrogates;
}

static void on_found(void *context, const char *text)
{
	struct surrogate_list *list = context;
	g_autofree char *url = NULL, *token = NULL;
	if (surrogate_url_parse(text, &url, &token, NULL) || s3_is_url(url) ||
	    g_ptr_array_find_with_equal_func(list->announced, url, g_str_equal, NULL))
		return;
	if (list->announced->len == DISCOVERED_MAX)
		g_ptr_array_remove_index(list->announced, 0);
	g_ptr_array_add(list->announced, g_steal_pointer(&url));
	list->host.changed(list->host.context);
}

/* Whether another discovered surrogate fits. If need be, removes the oldest that is away or refuses us. */
static bool make_room(struct surrogate_list *list)
{
	for (guint i = 0; list_count_kind(list, true) >= DISCOVERED_MAX && i < list->surrogates->len; i++) {
		struct surrogate *surrogate = list->surrogates->pdata[i];
		if (surrogate->discovered &&
		    (surrogate->state == SURROGATE_AWAY || surrogate->state == SURROGATE_REFUSED))
			surrogate_leave(surrogate);
	}
	return list_count_kind(list, true) < DISCOVERED_MAX;
}

static void add_announced(struct surrogate_list *list)
{
	if (list->announced->len && !pump_is_far(latency_estimate(link_latency(list->parts.link)))) {
		timer_within(&list->recheck, list->parts.loop, RECHECK_ANNOUNCED_AFTER, list->host.changed,
			     list->host.context);
		return;
	}
	for (guint i = 0; i < list->announced->len; i++) {
		struct surrogate *known = list_find(list, list->announced->pdata[i]);
		if (known)
			surrogate_renew_within(known, SECOND);
		else if (make_room(list))
			list_add_member(list, list->announced->pdata[i], NULL, true, NULL);
	}
	g_ptr_array_set_size(list->announced, 0);
}

static void review_discovery(struct surrogate_list *list)
{
	if (settings_values(list->parts.settings)->discovery) {
		if (!list->discovery)
			list->discovery = discovery_start(list->parts.loop, on_found, list);
		add_announced(list);
		return;
	}
	g_clear_pointer(&list->discovery, discovery_stop);
	g_ptr_array_set_size(list->announced, 0);
	for (guint i = 0; i < list->surrogates->len; i++) {
		struct surrogate *surrogate = list->surrogates->pdata[i];
		if (surrogate->discovered && surrogate->state < SURROGATE_LEAVING)
			surrogate_leave(surrogate);
	}
}

struct source_speed surrogate_speed(const struct surrogate *surrogate)
{
	int64_t now = clock_now();
	return (struct source_speed){.delay = surrogate_distance(surrogate),
				     .rate = bandwidth_estimate(&surrogate->bandwidth, GOOD_RATE, now),
				     .is_idle = bandwidth_is_idle(&surrogate->bandwidth, now)};
}

static void review_standby(struct surrogate_list *list)
{
	struct link *link = list->parts.link;
	struct source_speeds speeds = {.pump.delay = latency_estimate(link_latency(link))};
	speeds.pump.rate = bandwidth_estimate(
		link_bandwidth(link), pump_is_far(speeds.pump.delay) ? UPLINK_RATE : GOOD_RATE, clock_now());
	for (guint i = 0; i < list->surrogates->len; i++) {
		const struct surrogate *surrogate = list->surrogates->pdata[i];
		if (surrogate->state == SURROGATE_ACTIVE &&
		    (!speeds.nearest.delay || surrogate_distance(surrogate) < speeds.nearest.delay))
			speeds.nearest = surrogate_speed(surrogate);
	}
	for (guint i = 0; i < list->surrogates->len; i++) {
		struct surrogate *surrogate = list->surrogates->pdata[i];
		speeds.own = surrogate_speed(surrogate);
		if (surrogate->state == SURROGATE_ACTIVE)
			surrogate->standby = is_outdone(&speeds, surrogate->standby);
	}
}

void surrogate_list_sync_leases(struct surrogate_list *list)
{
	g_autoptr(GArray) leases = g_array_new(FALSE, FALSE, sizeof(struct lease_view));
	for (guint i = 0; i < list->surrogates->len; i++) {
		struct surrogate *surrogate = list->surrogates->pdata[i];
		if (surrogate->bucket && link_is_up(list->parts.link))
			surrogate->pump_is_too_old = !link_has_feature(list->parts.link, FEATURE_BUCKETS);
		bool wanted = (list->target ? list->target == surrogate : !surrogate->standby) &&
			      !surrogate->pump_is_too_old;
		struct lease_view view = {surrogate->lease, wanted && surrogate->state <= SURROGATE_RESTING};
		if (view.lease)
			g_array_append_val(leases, view);
	}
	tickets_set_leases(list->tickets, (struct lease_view *)(void *)leases->data, leases->len);
}

static bool has_orders(const void *orders, uint64_t lease)
{
	return orders_in_flight(orders, lease);
}

void surrogate_list_review(struct surrogate_list *list, const struct orders *orders)
{
	review_discovery(list);
	review_standby(list);
	surrogate_list_sync_leases(list);
	for (guint i = list->members->len; i-- > 0;) {
		struct list_member *member = list->members->pdata[i];
		downloader_review(member->downloader);
		bool filling = orders_in_flight(orders, member->surrogate->lease);
		if (member->pack_collector)
			pack_collector_review(member->pack_collector, filling);
		else
			garbage_collector_review(member->garbage_collector, filling);
		if (member->surrogate->state == SURROGATE_LEFT)
			free_member(list, i);
	}
	retired_folders_review(list->host.retired_folders, has_orders, orders);
}

void surrogate_list_link_changed(struct surrogate_list *list)
{
	bandwidth_forget(link_bandwidth(list->parts.link));
	for (guint i = 0; i < list->members->len; i++) {
		struct list_member *member = list->members->pdata[i];
		relay_reset(member->relay);
		bandwidth_forget(&member->surrogate->bandwidth);
		surrogate_renew_within(member->surrogate, 0);
	}
	surrogate_list_sync_leases(list); /* no order for a bucket may reach a pump that is too old */
}

struct ranked_read {
	const struct surrogate_list *list;
	uint64_t size;
};

static int64_t rank(void *context, uint64_t lease)
{
	const struct ranked_read *read = context;
	const struct surrogate *surrogate = surrogate_with_lease(read->list->surrogates, lease);
	if (!surrogate || !surrogate_serves(surrogate, !link_is_up(read->list->parts.link)))
		return -1;
	struct source_speed speed = surrogate_speed(surrogate);
	speed.is_idle = false; /* or the one that was used last would go on winning */
	return read_time(&speed, read->size) + (surrogate->state == SURROGATE_RESTING ? HOUR : 0);
}

enum chunk_state surrogate_list_find_chunk(struct surrogate_list *list, uint64_t ino, uint64_t chunk,
					   uint64_t read_size, struct chunk_ref *ref)
{
	return tickets_find_chunk(list->tickets, ino, chunk, rank, &(struct ranked_read){list, read_size},
				  ref);
}

struct downloader *surrogate_list_downloader(const struct surrogate_list *list, uint64_t lease)
{
	return member_with_lease(list, lease)->downloader;
}

void surrogate_list_relay(struct surrogate_list *list, struct reader *body)
{
	struct relayed_batch batch;
	relayed_batch_get(body, &batch);
	if (!wire_done(body))
		return;
	struct list_member *member = member_with_lease(list, batch.lease);
	if (member)
		relay_take(member->relay, &batch);
	else
		relay_refuse(list->parts.link, batch.tag);
}

void surrogate_list_relay_piece(struct surrogate_list *list, struct reader *body)
{
	struct relayed_piece piece;
	relayed_piece_get(body, &piece);
	if (!wire_done(body))
		return;
	struct list_member *member = member_with_lease(list, piece.lease);
	if (member)
		relay_take_piece(member->relay, &piece);
	else
		relay_refuse(list->parts.link, piece.tag);
}

void surrogate_list_take_counts(struct surrogate_list *list, struct reader *body)
{
	const struct surrogate *surrogate = surrogate_with_lease(list->surrogates, wire_get_u64(body));
	request_counts_add(body, surrogate && surrogate->bucket ? &surrogate->bucket->pump_counts
								: &(struct s3_counts){0});
}

struct surrogate_list *surrogate_list_new(const struct pool_parts *parts, struct tickets *tickets,
					  task_fn changed, void *context)
{
	struct surrogate_list *list = g_new(struct surrogate_list, 1);
	*list = (struct surrogate_list){
		.parts = *parts,
		.tickets = tickets,
		.host = {parts->loop, parts->workers, parts->db, retired_folders_new(parts, changed, context),
			 changed, context},
		.members = g_ptr_array_new(),
		.surrogates = g_ptr_array_new(),
		.announced = g_ptr_array_new_with_free_func(g_free),
	};
	g_autoptr(GPtrArray) urls = surrogate_stored_urls(parts->db);
	for (guint i = 0; i < urls->len; i++) {
		const char *url = urls->pdata[i];
		auto_bucket_config config = {0};
		if (!s3_is_url(url))
			list_add_member(list, url, NULL, surrogate_was_discovered(parts->db, url), NULL);
		else if (surrogate_stored_bucket(parts->db, url, &config))
			list_add_member(list, url, NULL, false, &config);
		else
			log_line("what is stored of %s is damaged; `stagefs surrogate add` it again", url);
	}
	return list;
}

void surrogate_list_free(struct surrogate_list *list)
{
	g_clear_pointer(&list->discovery, discovery_stop);
	timer_stop(&list->recheck);
	list_end_additions(list);
	retired_folders_free(list->host.retired_folders);
	while (list->members->len)
		free_member(list, list->members->len - 1);
	g_ptr_array_unref(list->members);
	g_ptr_array_unref(list->surrogates);
	g_ptr_array_unref(list->announced);
	g_free(list);
}
