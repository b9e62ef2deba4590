/*
 * Implements pool.h by connecting the other modules of this folder. Any change calls
 * pool_review_soon, and one `review` later in that turn of the loop lets each module act on it.
 */
#include "client-proxy/surrogates/pool.h"

#include <errno.h>

#include "client-proxy/surrogates/pool_private.h"
#include "client-proxy/surrogates/url.h"
#include "common/base/log.h"
#include "common/proto/standing_protocol.h"

const char POOL_SCHEMA[] = SURROGATES_SCHEMA TICKETS_SCHEMA;

static char *find_blocked_reason(const struct pool *pool)
{
	if (!link_is_up(pool->parts.link))
		return g_strdup_printf("the desktop is out of reach (%s)",
				       link_down_reason(pool->parts.link));
	const GPtrArray *surrogates = surrogate_list_surrogates(pool->surrogate_list);
	const struct surrogate *culprit = placement_jobs_blocker(pool->placement_jobs);
	if (!culprit && (placement_jobs_room(pool->placement_jobs) ||
			 !placement_jobs_room_is_known(pool->placement_jobs)))
		return NULL;
	if (!culprit)
		culprit = surrogate_list_target(pool->surrogate_list);
	for (guint i = 0; !culprit && i < surrogates->len; i++)
		if (((struct surrogate *)surrogates->pdata[i])->state < SURROGATE_LEAVING)
			culprit = surrogates->pdata[i];
	if (!culprit)
		return g_strdup("there is no surrogate; add one with `stagefs surrogate add URL`");
	const char *reason = surrogate_reason(culprit);
	return g_strdup_printf("surrogate %s: %s", culprit->url, *reason ? reason : "it offers no room");
}

void pool_notify_room(struct pool *pool, bool regardless)
{
	g_autofree char *blocked_reason = find_blocked_reason(pool);
	uint64_t room = placement_jobs_room(pool->placement_jobs);
	bool room_is_known = placement_jobs_room_is_known(pool->placement_jobs);
	bool is_held = placement_jobs_is_held(pool->placement_jobs);
	if (regardless || is_held != pool->is_held || room != pool->room ||
	    room_is_known != pool->room_is_known || !blocked_reason != !pool->blocked_reason)
		event_queue_room_changed(pool->event_queue);
	pool->room = room;
	pool->is_held = is_held;
	pool->room_is_known = room_is_known;
	if (g_strcmp0(blocked_reason, pool->blocked_reason) != 0) {
		g_free(pool->blocked_reason);
		pool->blocked_reason = g_steal_pointer(&blocked_reason);
	}
}

static void review(void *context)
{
	struct pool *pool = context;
	orders_review(pool->orders, settings_values(pool->parts.settings)->staging_rate);
	surrogate_list_sync_leases(pool->surrogate_list);
	standing_order_review(pool->standing_order);
	surrogate_list_review(pool->surrogate_list, pool->orders);
	placement_jobs_review(pool->placement_jobs);
	pool_notify_room(pool, false);
}

void pool_review_soon(void *context)
{
	struct pool *pool = context;
	if (!pool->stopped)
		timer_within(&pool->review, pool->parts.loop, 0, review, pool);
}

static void on_lost(void *context, uint64_t ino, int error)
{
	struct pool *pool = context;
	if (!placement_jobs_is_pending(pool->placement_jobs, ino))
		event_queue_add(pool->event_queue, PLACEMENT_LOST, ino, error);
}

static void on_ticket(void *context, const struct sent_order *sent, const struct ticket *ticket)
{
	struct pool *pool = context;
	link_note_use(pool->parts.link);
	placement_jobs_take_ticket(pool->placement_jobs, sent, ticket);
	pool_review_soon(pool);
}

static bool is_pending(void *context, uint64_t ino)
{
	return placement_jobs_is_pending(((struct pool *)context)->placement_jobs, ino);
}

static bool check_file(void *context, uint64_t ino)
{
	return placement_jobs_check(((struct pool *)context)->placement_jobs, ino);
}

static void take_tickets(struct pool *pool, struct reader *body, bool by_chunk)
{
	if (pool->stopped)
		body->left = 0;
	else
		orders_take_tickets(pool->orders, body, by_chunk);
}

static void on_ticket_message(void *pool, struct reader *body)
{
	take_tickets(pool, body, false);
}

static void on_chunk_ticket_message(void *pool, struct reader *body)
{
	take_tickets(pool, body, true);
}

static void pass_to_list(struct pool *pool, struct reader *body,
			 void (*take)(struct surrogate_list *list, struct reader *body))
{
	if (pool->stopped)
		body->left = 0;
	else
		take(pool->surrogate_list, body);
}

static void on_relay_message(void *pool, struct reader *body)
{
	pass_to_list(pool, body, surrogate_list_relay);
}

static void on_piece_message(void *pool, struct reader *body)
{
	pass_to_list(pool, body, surrogate_list_relay_piece);
}

static void on_counts_message(void *pool, struct reader *body)
{
	pass_to_list(pool, body, surrogate_list_take_counts);
}

static void take_standing(struct pool *pool, struct reader *body,
			  void (*take)(struct standing_order *order, struct reader *body))
{
	if (pool->stopped)
		body->left = 0;
	else
		take(pool->standing_order, body);
}

static void on_standing_tickets(void *pool, struct reader *body)
{
	take_standing(pool, body, standing_order_take_tickets);
}

static void on_standing_report(void *pool, struct reader *body)
{
	take_standing(pool, body, standing_order_take_report);
}

static void on_standing_stored(void *pool, struct reader *body)
{
	take_standing(pool, body, standing_order_take_stored);
}

static void on_link(void *context, bool up)
{
	struct pool *pool = context;
	if (pool->stopped)
		return;
	if (!up)
		orders_link_lost(pool->orders);
	standing_order_link_changed(pool->standing_order);
	surrogate_list_link_changed(pool->surrogate_list);
	spare_tickets_link_changed(pool->spares);
	pool_notify_room(pool, false);
	pool_review_soon(pool);
}

static void on_mirror(void *context, const struct mirror_change *change)
{
	struct pool *pool = context;
	if (pool->stopped) {
		spare_tickets_follow_stored(pool->parts.db, change);
		return;
	}
	standing_order_follow(pool->standing_order, change);
	bool had_job = (change->event == MIRROR_CONTENT || change->event == MIRROR_GONE || change->doubted) &&
		       placement_jobs_outdate(pool->placement_jobs, change->ino);
	if (spare_tickets_follow(pool->spares, change) || had_job)
		pool_review_soon(pool);
}

static int check_urls(const char *const *urls, char **why)
{
	int error = 0;
	for (; urls && *urls && !error; urls++) {
		g_autofree char *url = NULL, *token = NULL;
		error = surrogate_url_parse(*urls, &url, &token, why);
	}
	return error;
}

static void subscribe(struct pool *pool)
{
	const struct pool_parts *parts = &pool->parts;
	link_watch(parts->link, on_link, pool);
	link_handle(parts->link, MSG_TICKET, on_ticket_message, pool);
	link_handle(parts->link, MSG_CHUNK_TICKET, on_chunk_ticket_message, pool);
	link_handle(parts->link, MSG_RELAY, on_relay_message, pool);
	link_handle(parts->link, MSG_RELAY_PIECE, on_piece_message, pool);
	link_handle(parts->link, MSG_BUCKET_COUNTS, on_counts_message, pool);
	link_handle(parts->link, MSG_STANDING_TICKETS, on_standing_tickets, pool);
	link_handle(parts->link, MSG_STANDING_REPORT, on_standing_report, pool);
	link_handle(parts->link, MSG_STANDING_STORED, on_standing_stored, pool);
	mirror_watch(parts->mirror, on_mirror, pool);
	settings_watch(parts->settings, pool_review_soon, pool);
}

int pool_new(const struct pool_parts *parts, const char *const *urls, struct pool **out, char **why)
{
	int error = check_urls(urls, why);
	if (error)
		return error;
	struct pool *pool = g_new0(struct pool, 1);
	pool->parts = *parts;
	pool->event_queue = event_queue_new(parts->loop);
	pool->used_parts = used_parts_new(parts->db);
	pool->tickets = tickets_new(parts->loop, parts->db, on_lost, pool);
	pool->surrogate_list = surrogate_list_new(parts, pool->tickets, pool_review_soon, pool);
	const GPtrArray *surrogates = surrogate_list_surrogates(pool->surrogate_list);
	pool->orders = orders_new(parts, surrogates, &pool->local_chunks, on_ticket, pool);
	pool->spares = spare_tickets_new(
		parts, pool->tickets, &(struct spare_hooks){is_pending, check_file, pool_review_soon, pool});
	pool->reads = staged_reads_new(parts, pool->tickets, pool->spares, pool->surrogate_list,
				       pool_review_soon, pool);
	pool->placement_jobs =
		placement_jobs_new(&(struct part_plan_sources){parts->db, parts->link, pool->tickets,
							       pool->orders, surrogates, &pool->local_chunks},
				   pool->spares, pool->event_queue);
	pool->standing_order = standing_order_new(&(struct standing_parts){
		&pool->parts, pool->tickets, pool->spares, pool->reads, surrogates, pool_review_soon, pool});
	for (; urls && *urls && !error; urls++)
		error = surrogate_list_add_at_mount(pool->surrogate_list, *urls, why);
	if (error) {
		pool_free(pool);
		return error;
	}
	surrogate_list_sync_leases(pool->surrogate_list);
	pool_notify_room(pool, false);
	subscribe(pool);
	pool_review_soon(pool);
	*out = pool;
	return 0;
}

void pool_stop(struct pool *pool)
{
	if (pool->stopped)
		return;
	pool->stopped = true;
	timer_stop(&pool->review);
	standing_order_free(pool->standing_order);
	staged_reads_free(pool->reads);
	orders_free(pool->orders);
	surrogate_list_free(pool->surrogate_list);
	placement_jobs_free(pool->placement_jobs);
	spare_tickets_free(pool->spares);
	tickets_free(pool->tickets);
	used_parts_free(pool->used_parts);
	event_queue_free(pool->event_queue);
}

void pool_free(struct pool *pool)
{
	mirror_unwatch(pool->parts.mirror, pool);
	link_unwatch(pool->parts.link, pool);
	settings_unwatch(pool->parts.settings, pool);
	pool_stop(pool);
	g_free(pool->blocked_reason);
	g_free(pool);
}

void pool_set_local_chunks(struct pool *pool, const struct local_chunks *chunks)
{
	pool->local_chunks = *chunks;
}

int pool_add(struct pool *pool, const char *url, const char *token, char **why)
{
	if (pool->stopped)
		return fail(why, -ESHUTDOWN, POOL_STOPPED);
	struct surrogate *surrogate;
	int error = surrogate_list_add(pool->surrogate_list, url, token, &surrogate, why);
	if (!error)
		surrogate_reset_faults(surrogate);
	return error;
}

void pool_add_bucket(struct pool *pool, const struct bucket_config *config, bucket_added_fn done,
		     void *context)
{
	if (pool->stopped)
		done(context, POOL_STOPPED);
	else
		surrogate_list_add_bucket(pool->surrogate_list, config, done, context);
}

enum removal pool_removal(const struct pool *pool, const char *url, const char **why)
{
	*why = POOL_STOPPED;
	return pool->stopped ? REMOVAL_FAILED : surrogate_list_removal(pool->surrogate_list, url, why);
}

int pool_remove(struct pool *pool, const char *url, char **why)
{
	return pool->stopped ? fail(why, -ESHUTDOWN, POOL_STOPPED)
			     : surrogate_list_remove(pool->surrogate_list, url, why);
}

enum standing_state pool_standing_order(const struct pool *pool)
{
	return pool->stopped ? STANDING_NONE : standing_order_state(pool->standing_order);
}

void pool_flush_standing_order(struct pool *pool)
{
	if (!pool->stopped)
		standing_order_flush(pool->standing_order);
}

const GPtrArray *pool_surrogates(const struct pool *pool)
{
	return pool->stopped ? NULL : surrogate_list_surrogates(pool->surrogate_list);
}

uint64_t pool_used(const struct pool *pool, const struct surrogate *surrogate)
{
	return tickets_usage(pool->tickets, surrogate->lease).cost;
}

int64_t pool_latency(const struct pool *pool)
{
	int64_t nearest = 0;
	const GPtrArray *surrogates = pool_surrogates(pool);
	for (guint i = 0; surrogates && i < surrogates->len; i++) {
		const struct surrogate *surrogate = surrogates->pdata[i];
		int64_t figure =
			surrogate->state == SURROGATE_ACTIVE ? latency_estimate(&surrogate->latency) : 0;
		if (figure && (!nearest || figure < nearest))
			nearest = figure;
	}
	return nearest;
}

bool pool_holds(struct pool *pool, uint64_t ino, uint64_t chunk)
{
	struct chunk_ref ref;
	return !pool->stopped &&
	       surrogate_list_find_chunk(pool->surrogate_list, ino, chunk, 0, &ref) > CHUNK_UNCONFIRMED;
}

bool pool_holds_in_bucket(struct pool *pool, uint64_t ino, uint64_t chunk)
{
	struct chunk_ref ref;
	return !pool->stopped &&
	       surrogate_list_find_chunk(pool->surrogate_list, ino, chunk, 0, &ref) == CHUNK_HAS_BLOB &&
	       ref.name.pack;
}

static int64_t rank_all_alike(G_GNUC_UNUSED void *context, G_GNUC_UNUSED uint64_t lease)
{
	return 0;
}

bool pool_has_ticket(struct pool *pool, uint64_t ino, uint64_t chunk)
{
	struct chunk_ref ref;
	return !pool->stopped &&
	       tickets_find_chunk(pool->tickets, ino, chunk, rank_all_alike, NULL, &ref) > CHUNK_UNCONFIRMED;
}

bool pool_digest(struct pool *pool, uint64_t ino, uint64_t chunk, uint8_t digest[CHUNK_DIGEST_SIZE])
{
	return !pool->stopped && ticket_rows_digest(pool->parts.db, ino, chunk, digest);
}

uint64_t pool_staged(struct pool *pool, uint64_t ino)
{
	return pool->stopped ? 0 : tickets_coverage(pool->tickets, ino).bytes_anywhere;
}

bool pool_fetch(struct pool *pool, const struct pool_read *read, int64_t *pump_time)
{
	return !pool->stopped && staged_reads_fetch(pool->reads, read, pump_time);
}
