#include "client-proxy/surrogates/surrogate_list.h"

#include <errno.h>

#include "client-proxy/surrogates/bucket_trial.h"
#include "client-proxy/surrogates/discovery.h"
#include "client-proxy/surrogates/distance.h"
#include "client-proxy/surrogates/garbage_collector.h"
#include "client-proxy/surrogates/pack_collector.h"
#include "client-proxy/surrogates/relay.h"
#include "client-proxy/surrogates/retired_folders.h"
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

struct surrogate_list {
	struct pool_parts parts;
	struct tickets *tickets;
	struct surrogate_host host;
	GPtrArray *members, *surrogates; /* parallel arrays */
	const struct surrogate *target;
	struct discovery *discovery;
	GPtrArray *announced; /* URLs from mDNS, which are added only when the pump is far */
	struct timer recheck;
	GQueue additions; /* struct bucket_addition */
};

/* A bucket that is being tried. */
struct bucket_addition {
	struct surrogate_list *list;
	struct bucket_trial *trial;
	bucket_added_fn done;
	void *context;
};

static void on_missing(void *context, const struct chunk_ref *ref)
{
	struct list_member *member = context;
	if (member->pack_collector)
		pack_collector_missing(member->pack_collector, ref);
	else
		garbage_collector_missing(member->garbage_collector, ref);
}

static struct surrogate *add_member(struct surrogate_list *list, const char *url, const char *token,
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

static struct surrogate *find(const struct surrogate_list *list, const char *url)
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

static unsigned count_kind(const struct surrogate_list *list, bool discovered)
{
	unsigned count = 0;
	for (guint i = 0; i < list->surrogates->len; i++) {
		const struct surrogate *surrogate = list->surrogates->pdata[i];
		count += surrogate->state < SURROGATE_LEAVING && surrogate->discovered == discovered;
	}
	return count;
}

static int check_count(const struct surrogate_list *list, const struct surrogate *known, char **why)
{
	if ((known && !known->discovered) || count_kind(list, false) < NAMED_MAX)
		return 0;
	return fail(why, -ENOSPC, "a mount can have at most %d surrogates; `stagefs surrogate remove` one",
		    NAMED_MAX);
}

static void remove_surrogate(struct surrogate_list *list, struct surrogate *surrogate)
{
	if (list->target == surrogate)
		list->target = NULL;
	surrogate_leave(surrogate);
}

/* A bucket of the same name on another server replaces the one that we had. */
static int add_bucket(struct surrogate_list *list, const struct bucket_config *config, char **why)
{
	g_autofree char *url = s3_location_url(&config->access.location);
	struct surrogate *known = find(list, url);
	int error = check_count(list, known, why);
	if (error)
		return error;
	retired_folders_retry(list->host.retired_folders, url, config);
	if (known && bucket_is_at(known->bucket, config)) {
		bucket_configure(known->bucket, config);
		surrogate_reset_faults(known);
		return 0;
	}
	if (known)
		remove_surrogate(list, known);
	add_member(list, url, NULL, false, config);
	return 0;
}

int surrogate_list_add_at_mount(struct surrogate_list *list, const char *text, char **why)
{
	g_autofree char *url = NULL, *token = NULL;
	auto_bucket_config config = {0};
	int error = surrogate_url_parse(text, &url, &token, why);
	if (error || !s3_is_url(url) || find(list, url))
		return error ? error : surrogate_list_add(list, text, NULL, &(struct surrogate *){NULL}, why);
	error = bucket_config_find(&config, &(struct bucket_flags){.url = url}, why);
	return error ? error : add_bucket(list, &config, why);
}

static void end_addition(struct bucket_addition *addition, const char *why)
{
	struct surrogate_list *list = addition->list;
	const struct pack_folder *leftover = bucket_trial_leftover(addition->trial);
	if (leftover)
		retired_folders_add(list->host.retired_folders, bucket_trial_config(addition->trial),
				    leftover, 0);
	g_queue_remove(&list->additions, addition);
	addition->done(addition->context, why);
	bucket_trial_free(addition->trial);
	g_free(addition);
}

static void on_tried(void *context, const struct bucket_config *config, const char *why)
{
	struct bucket_addition *addition = context;
	g_autofree char *refusal = NULL;
	if (!why)
		add_bucket(addition->list, config, &refusal);
	end_addition(addition, why ? why : refusal);
}

void surrogate_list_add_bucket(struct surrogate_list *list, const struct bucket_config *config,
			       bucket_added_fn done, void *context)
{
	if (link_is_up(list->parts.link) && !link_has_feature(list->parts.link, FEATURE_BUCKETS)) {
		done(context, PUMP_TOO_OLD);
		return;
	}
	struct bucket_addition *addition = g_new(struct bucket_addition, 1);
	*addition = (struct bucket_addition){
		list, bucket_trial_start(list->parts.loop, list->parts.workers, config, on_tried, addition),
		done, context};
	g_queue_push_tail(&list->additions, addition);
}

int surrogate_list_add(struct surrogate_list *list, const char *text, const char *token,
		       struct surrogate **added, char **why)
{
	g_autofree char *url = NULL, *own_token = NULL;
	int error = surrogate_url_parse(text, &url, &own_token, why);
	if (error)
		return error;
	*added = find(list, url);
	if (!*added && s3_is_url(url))
		return fail(why, -ENOENT,
			    "%s is not one of this mount's surrogates; `stagefs surrogate add` it first",
			    url);
	if ((error = check_count(list, *added, why)))
		return error;
	if (*added)
		surrogate_set_named(*added, token ? token : own_token);
	else
		*added = add_member(list, url, token ? token : own_token, false, NULL);
	return 0;
}

int surrogate_list_remove(struct surrogate_list *list, const char *text, char **why)
{
	g_autofree char *url = NULL, *token = NULL;
	int error = surrogate_url_parse(text, &url, &token, why);
	if (error)
		return error;
	struct surrogate *surrogate = find(list, url);
	if (!retired_folders_retry(list->host.retired_folders, url, NULL) && !surrogate)
		return fail(why, -ENOENT,
			    "%s is not one of this mount's surrogates; see `stagefs surrogate list`", url);
	if (surrogate)
		remove_surrogate(list, surrogate);
	return 0;
}

enum removal surrogate_list_removal(const struct surrogate_list *list, const char *url, const char **why)
{
	return retired_folders_state(list->host.retired_folders, url, why);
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
	for (guint i = 0; count_kind(list, true) >= DISCOVERED_MAX && i < list->surrogates->len; i++) {
		struct surrogate *surrogate = list->surrogates->pdata[i];
		if (surrogate->discovered &&
		    (surrogate->state == SURROGATE_AWAY || surrogate->state == SURROGATE_REFUSED))
			surrogate_leave(surrogate);
	}
	return count_kind(list, true) < DISCOVERED_MAX;
}

static void add_announced(struct surrogate_list *list)
{
	if (list->announced->len && !pump_is_far(latency_estimate(link_latency(list->parts.link)))) {
		timer_within(&list->recheck, list->parts.loop, RECHECK_ANNOUNCED_AFTER, list->host.changed,
			     list->host.context);
		return;
	}
	for (guint i = 0; i < list->announced->len; i++) {
		struct surrogate *known = find(list, list->announced->pdata[i]);
		if (known)
			surrogate_renew_within(known, SECOND);
		else if (make_room(list))
			add_member(list, list->announced->pdata[i], NULL, true, NULL);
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
			add_member(list, url, NULL, surrogate_was_discovered(parts->db, url), NULL);
		else if (surrogate_stored_bucket(parts->db, url, &config))
			add_member(list, url, NULL, false, &config);
		else
			log_line("what is stored of %s is damaged; `stagefs surrogate add` it again", url);
	}
	return list;
}

void surrogate_list_free(struct surrogate_list *list)
{
	g_clear_pointer(&list->discovery, discovery_stop);
	timer_stop(&list->recheck);
	while (list->additions.head)
		end_addition(list->additions.head->data, POOL_STOPPED);
	retired_folders_free(list->host.retired_folders);
	while (list->members->len)
		free_member(list, list->members->len - 1);
	g_ptr_array_unref(list->members);
	g_ptr_array_unref(list->surrogates);
	g_ptr_array_unref(list->announced);
	g_free(list);
}
