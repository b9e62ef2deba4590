#include "client-proxy/surrogates/pack_collector.h"

#include "common/base/log.h"
#include "common/proto/pack_rewrite.h"

#define LIST_EVERY DAY
#define LIST_AGAIN_AFTER (5 * MINUTE) /* an upload that was cut off may still arrive after the first list */
#define MISS_INTERVAL_MAX HOUR
#define GATHER_FOR SECOND
#define DATABASE_PAUSE (5 * SECOND) /* after the tickets could not be read or committed */
#define REWRITE_PAUSE (10 * MINUTE) /* after one has failed */
#define WORTH_REWRITING MIB	    /* dead bytes, unless their room is needed */

enum {
	MISSED_MAX = 256,
	REST_FACTOR = 50, /* garbage waits for so many times as long as the tickets took to read */
};

struct pack_collector {
	struct pool_parts parts;
	struct surrogate *surrogate;
	struct bucket *bucket;
	struct tickets *tickets;
	task_fn changed;
	void *context;
	uint64_t lease; /* that all below belongs to */
	struct timer due;

	struct pack_listing *listing;
	int64_t list_at, listed_at, miss_interval;
	bool is_routine;	 /* the list that is due follows no cut-off upload */
	struct pack_set *missed; /* the packs that a read did not find */

	int64_t count_took; /* how long it last took to count the live bytes */
	int64_t collect_at; /* INT64_MAX while there is no new garbage */
	struct s3_call *deletion;
	GArray *doomed; /* the ids of the packs that it deletes */
	struct pack_rewrite *rewrite;
	int64_t rewrite_after;
};

/* A pass over all blobs, which gathers the files that have one for which `matches` is true. */
struct blob_search {
	bool (*matches)(void *context, const struct blob_name *name);
	void *context;
	GArray *inos;
};

static void check_blob(void *context, uint64_t ino, const struct blob_name *name)
{
	struct blob_search *search = context;
	GArray *inos = search->inos;
	if (search->matches(search->context, name) &&
	    (!inos->len || g_array_index(inos, uint64_t, inos->len - 1) != ino))
		g_array_append_val(inos, ino);
}

static GArray *find_files(const struct pack_collector *collector,
			  bool (*matches)(void *context, const struct blob_name *name), void *context)
{
	struct blob_search search = {matches, context, g_array_new(FALSE, FALSE, sizeof(uint64_t))};
	tickets_each_blob(collector->tickets, collector->lease, check_blob, &search);
	return search.inos;
}

/* Has the matching blobs staged again. Returns whether there were any. */
static bool forget_blobs(struct pack_collector *collector,
			 bool (*matches)(void *context, const struct blob_name *name), void *context)
{
	g_autoptr(GArray) inos = find_files(collector, matches, context);
	for (guint i = 0; i < inos->len; i++)
		tickets_forget_lost(collector->tickets, g_array_index(inos, uint64_t, i), collector->lease,
				    matches, context);
	collector->bucket->is_counted = false;
	return inos->len;
}

static void collect_within(struct pack_collector *collector, int64_t delay)
{
	collector->collect_at = MIN(collector->collect_at, clock_now() + delay);
}

/* Orders wait meanwhile, so that the packs and the tickets do not change under us. */
static void begin_work(struct pack_collector *collector)
{
	collector->surrogate->listing = true;
}

/* Orders go on waiting until the next review, which may start more work. */
static void end_work(struct pack_collector *collector, int error, const char *why)
{
	if (error) {
		collector->bucket->is_listed = false;
		surrogate_upload_failed(collector->surrogate, why);
	}
	collector->changed(collector->context);
}

static bool is_in(void *packs, const struct blob_name *name)
{
	return pack_set_holds(packs, name);
}

static bool is_lost(void *context, const struct blob_name *name)
{
	const struct pack_collector *collector = context;
	return !pack_set_holds(collector->bucket->packs, name) || pack_set_holds(collector->missed, name);
}

static void on_listed(void *context, struct pack_set *packs, int error, const char *why)
{
	struct pack_collector *collector = context;
	struct surrogate *surrogate = collector->surrogate;
	collector->listing = NULL;
	if (packs && collector->lease == surrogate->lease && !surrogate->left_to_pump) {
		pack_set_free(collector->bucket->packs);
		collector->bucket->packs = g_steal_pointer(&packs);
		collector->bucket->is_listed = true;
		collector->listed_at = clock_now();
		collector->list_at = clock_now() + (collector->is_routine ? LIST_EVERY : LIST_AGAIN_AFTER);
		collector->is_routine = false;
		bool has_lost = forget_blobs(collector, is_lost, collector);
		collector->miss_interval =
			pack_set_count(collector->missed)
				? CLAMP(2 * collector->miss_interval, SECOND, MISS_INTERVAL_MAX)
				: 0;
		pack_set_clear(collector->missed);
		collect_within(collector, 0);
		if (has_lost && !surrogate->pump_worked)
			surrogate_lost_blobs(surrogate);
		surrogate->pump_worked = false;
	}
	g_clear_pointer(&packs, pack_set_free);
	end_work(collector, error, why);
}

static void start_list(struct pack_collector *collector)
{
	struct pack_folder folder = surrogate_folder(collector->surrogate);
	begin_work(collector);
	collector->listing = pack_listing_start(collector->bucket->s3, &folder, on_listed, collector);
}

static void on_deleted(void *context, const struct s3_result *result)
{
	struct pack_collector *collector = context;
	g_autoptr(GArray) doomed = g_steal_pointer(&collector->doomed);
	collector->deletion = NULL;
	for (guint i = 0; !result->error && i < doomed->len; i++)
		pack_set_remove(collector->bucket->packs, g_array_index(doomed, uint64_t, i));
	end_work(collector, result->error, result->why);
}

static void postpone(struct pack_collector *collector)
{
	collector->bucket->is_counted = false;
	collector->collect_at = clock_now() + DATABASE_PAUSE;
}

static bool delete_dead(struct pack_collector *collector)
{
	static const struct s3_events events = {.done = on_deleted};
	g_autoptr(GArray) dead = pack_set_dead(collector->bucket->packs);
	if (!dead->len)
		return false;
	struct pack_folder folder = surrogate_folder(collector->surrogate);
	begin_work(collector);
	collector->deletion = pack_folder_delete(collector->bucket->s3, &folder, dead, &events, collector);
	collector->doomed = g_steal_pointer(&dead);
	return true;
}

static bool move_blob(void *rewrite, struct blob_name *name)
{
	return pack_rewrite_move(rewrite, name);
}

static bool is_moved(void *rewrite, const struct blob_name *name)
{
	struct blob_name copy = *name;
	return pack_rewrite_move(rewrite, &copy);
}

static void on_rewritten(void *context, int error, const char *why)
{
	struct pack_collector *collector = context;
	g_autoptr(GArray) inos = error ? NULL : find_files(collector, is_moved, collector->rewrite);
	for (guint i = 0; inos && i < inos->len; i++)
		tickets_move_blobs(collector->tickets, g_array_index(inos, uint64_t, i), collector->lease,
				   move_blob, collector->rewrite);
	if (error) {
		log_line("surrogate %s: cannot rewrite a pack: %s", collector->surrogate->url, why);
		collector->rewrite_after = clock_now() + REWRITE_PAUSE;
		collector->bucket->is_listed = false;
	}
	g_clear_pointer(&collector->rewrite, pack_rewrite_free);
	collector->bucket->has_new_packs |= !error;
	collector->bucket->is_counted = false;
	collector->collect_at = clock_now() + REST_FACTOR * collector->count_took;
	end_work(collector, 0, NULL);
}

struct blob_gathering {
	const struct pack_set *packs;
	GArray *names;
};

static void gather_blob(void *context, G_GNUC_UNUSED uint64_t ino, const struct blob_name *name)
{
	struct blob_gathering *gathering = context;
	if (pack_set_holds(gathering->packs, name))
		g_array_append_vals(gathering->names, name, 1);
}

static void start_rewrite(struct pack_collector *collector, const struct pack_set *chosen)
{
	struct blob_gathering gathering = {chosen, g_array_new(FALSE, FALSE, sizeof(struct blob_name))};
	const struct bucket *bucket = collector->bucket;
	struct rewrite_parts parts = {bucket->s3,    surrogate_folder(collector->surrogate),
				      bucket->packs, bucket->config.access.quota,
				      on_rewritten,  collector};
	tickets_each_blob(collector->tickets, collector->lease, gather_blob, &gathering);
	if (db_commit(collector->parts.db))
		g_array_unref(gathering.names);
	else
		collector->rewrite = pack_rewrite_start(&parts, gathering.names);
	if (collector->rewrite)
		begin_work(collector);
	else
		postpone(collector);
}

static void claim_blob(void *packs, G_GNUC_UNUSED uint64_t ino, const struct blob_name *name)
{
	pack_set_claim(packs, name);
}

/*
 * Returns whether packs may be deleted on this count. After a read error, live ones look dead. And unless the
 * tickets are committed, a kill could bring back one that names a deleted pack.
 */
static bool count_live(struct pack_collector *collector)
{
	if (!collector->bucket->is_counted) {
		int64_t began = clock_now();
		pack_set_reset_claims(collector->bucket->packs);
		tickets_each_blob(collector->tickets, collector->lease, claim_blob, collector->bucket->packs);
		collector->count_took = clock_now() - began;
		collector->bucket->is_counted = true;
	}
	if (db_commit(collector->parts.db))
		postpone(collector);
	return collector->bucket->is_counted;
}

/* A rewrite crosses the laptop's link. Where that is metered, the pump stages the live blobs again instead.
 */
static void collect(struct pack_collector *collector, bool is_short)
{
	if (!count_live(collector) || delete_dead(collector))
		return;
	struct pack_set *chosen = pack_set_new();
	uint64_t gain = link_is_up(collector->parts.link)
				? pack_rewrite_choose(collector->bucket->packs, is_short, chosen)
				: 0;
	bool may_rewrite = settings_values(collector->parts.settings)->staging_over_link &&
			   clock_now() >= collector->rewrite_after;
	if (may_rewrite && gain >= (is_short ? 1 : WORTH_REWRITING)) {
		start_rewrite(collector, chosen);
	} else if (gain && is_short) {
		forget_blobs(collector, is_in, chosen);
		if (count_live(collector))
			delete_dead(collector);
	} else {
		collector->collect_at = INT64_MAX;
		collector->bucket->wanted = 0;
	}
	pack_set_free(chosen);
}

void pack_collector_missing(struct pack_collector *collector, const struct chunk_ref *ref)
{
	if (ref->lease != collector->lease)
		return;
	if (pack_set_count(collector->missed) < MISSED_MAX)
		pack_set_add(collector->missed, ref->name.pack, PACK_MAX);
	collector->list_at = MIN(collector->list_at, collector->listed_at + collector->miss_interval);
	collector->changed(collector->context);
}

static bool is_working(const struct pack_collector *collector)
{
	return collector->listing || collector->deletion || collector->rewrite;
}

static void stop_work(struct pack_collector *collector)
{
	if (is_working(collector))
		collector->bucket->is_listed = false;
	g_clear_pointer(&collector->listing, pack_listing_cancel);
	g_clear_pointer(&collector->deletion, s3_cancel);
	g_clear_pointer(&collector->doomed, g_array_unref);
	g_clear_pointer(&collector->rewrite, pack_rewrite_free);
}

/* A bucket cannot delete one blob. So the queue of unwanted ones only tells us that there is garbage. */
static void note_changes(struct pack_collector *collector)
{
	struct bucket *bucket = collector->bucket;
	if (tickets_usage(collector->tickets, collector->lease).unwanted) {
		tickets_forget_unwanted(collector->tickets, collector->lease);
		collector->bucket->is_counted = false;
		collect_within(collector, MAX(GATHER_FOR, REST_FACTOR * collector->count_took));
	}
	if (bucket->is_listed && clock_now() >= collector->list_at)
		collector->is_routine = true;
	if (collector->is_routine || collector->surrogate->pump_worked)
		bucket->is_listed = false;
	if (bucket_has_room(bucket, bucket->wanted))
		bucket->wanted = 0;
}

void pack_collector_review(struct pack_collector *collector, bool filling)
{
	struct surrogate *surrogate = collector->surrogate;
	struct bucket *bucket = collector->bucket;
	if (collector->lease != surrogate->lease || surrogate->left_to_pump)
		stop_work(collector);
	if (collector->lease != surrogate->lease) {
		collector->lease = surrogate->lease;
		collector->is_routine = true;
		surrogate->pump_worked = false;
		pack_set_clear(collector->missed);
	}
	if (is_working(collector))
		return;
	surrogate->listing = false;
	note_changes(collector);
	if (filling || surrogate->left_to_pump || surrogate->state != SURROGATE_ACTIVE || surrogate->paused)
		return;
	bool is_short = !bucket_has_room(bucket, bucket->wanted);
	if (!bucket->is_listed)
		start_list(collector);
	else if (is_short || clock_now() >= collector->collect_at)
		collect(collector, is_short);
	if (!is_working(collector))
		timer_start(&collector->due, collector->parts.loop,
			    MAX(MIN(collector->list_at, collector->collect_at) - clock_now(), 0),
			    collector->changed, collector->context);
}

struct pack_collector *pack_collector_new(const struct pool_parts *parts, struct surrogate *surrogate,
					  struct tickets *tickets, task_fn changed, void *context)
{
	struct pack_collector *collector = g_new(struct pack_collector, 1);
	*collector = (struct pack_collector){.parts = *parts,
					     .surrogate = surrogate,
					     .bucket = surrogate->bucket,
					     .tickets = tickets,
					     .changed = changed,
					     .context = context,
					     .lease = surrogate->lease,
					     .missed = pack_set_new(),
					     .collect_at = INT64_MAX};
	return collector;
}

void pack_collector_free(struct pack_collector *collector)
{
	stop_work(collector);
	timer_stop(&collector->due);
	pack_set_free(collector->missed);
	g_free(collector);
}
