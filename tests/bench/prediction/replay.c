#include "tests/bench/prediction/replay.h"

#include "client-proxy/surrogates/placement.h"
#include "predict/planner.h"
#include "predict/scans.h"

#define ROUND_TRIP (60 * MILLISECOND)
#define HEAD_START (10 * MINUTE) /* staging begins so long before the first open */
#define AGEING_DELAY (5 * SECOND)
#define STALE_DELAY (50 * MILLISECOND)
enum { NANOSECONDS_A_BYTE = 160 };

struct upload {
	struct move file;
	int64_t ready, left; /* when it may start, and the time on the link that it still needs */
	bool is_under_way;   /* it is urgent or has started, so a new plan does not take it back */
};

/* The surrogate, and the link to it. */
struct site {
	struct score *score;
	struct idmap *staged, *unread, *wanted;
	GQueue uploads;
	int64_t link_free;
	struct planner *planner; /* told of what is staged; or NULL */
};

static struct row *row_at(const struct replay *replay, guint place)
{
	return &g_array_index(replay->rows, struct row, place);
}

static struct site site_new(struct score *score)
{
	return (struct site){score, idmap_new(), idmap_new(), idmap_new(), G_QUEUE_INIT, 0, NULL};
}

static void site_free(struct site *site)
{
	idmap_free(site->staged);
	idmap_free(site->unread);
	idmap_free(site->wanted);
	g_queue_clear_full(&site->uploads, g_free);
}

static void site_store(struct site *site, const struct move *file)
{
	idmap_set(site->staged, file->id, planner_cost_value(placement_estimate(file->size)));
	idmap_set(site->unread, file->id, 1);
	site->score->staged += file->size;
}

static void site_drop(struct site *site, uint64_t id)
{
	idmap_set(site->staged, id, 0);
	idmap_set(site->wanted, id, 0);
}

static void site_ask(struct site *site, const struct move *file, int64_t now, bool urgent)
{
	struct upload upload = {*file, now + ROUND_TRIP + ROUND_TRIP / 2,
				(int64_t)file->size * NANOSECONDS_A_BYTE, urgent};
	idmap_set(site->wanted, file->id, 1);
	(urgent ? g_queue_push_head : g_queue_push_tail)(&site->uploads, g_memdup2(&upload, sizeof upload));
}

static bool site_needs(const struct site *site, uint64_t id)
{
	return idmap_get(site->wanted, id) && !idmap_get(site->staged, id);
}

static void site_advance(struct site *site, int64_t now)
{
	for (struct upload *upload; (upload = g_queue_peek_head(&site->uploads));) {
		if (site_needs(site, upload->file.id)) {
			int64_t start = MAX(site->link_free, upload->ready);
			if (start >= now)
				return;
			site->link_free = MIN(start + upload->left, now);
			upload->left -= site->link_free - start;
			upload->is_under_way = true;
			if (upload->left)
				return;
			site_store(site, &upload->file);
			if (site->planner)
				planner_staged(site->planner, upload->file.id, site->link_free);
		}
		g_free(g_queue_pop_head(&site->uploads));
	}
}

/* As in a mount, a new plan replaces the queue, but not the uploads that are under way. */
static void site_clear_queue(struct site *site)
{
	for (guint count = site->uploads.length; count; count--) {
		struct upload *upload = g_queue_pop_head(&site->uploads);
		if (upload->is_under_way && site_needs(site, upload->file.id))
			g_queue_push_tail(&site->uploads, upload);
		else
			g_free(upload);
	}
}

/* Returns how long the reader has to wait for the desktop, or 0. */
static int64_t site_read(struct site *site, const struct row *row)
{
	struct score *score = site->score;
	if (row->is_cached || !row->size)
		return 0;
	uint64_t missed = idmap_get(site->staged, row->id) ? 0 : row->size;
	score->read += row->size;
	score->missed += missed;
	score->work_read += row->is_scan ? 0 : row->size;
	score->work_missed += row->is_scan ? 0 : missed;
	if (missed)
		return ROUND_TRIP + (int64_t)row->size * NANOSECONDS_A_BYTE;
	score->staged_and_read += idmap_get(site->unread, row->id) ? row->size : 0;
	idmap_set(site->unread, row->id, 0);
	return 0;
}

struct lru {
	uint64_t room, used;
	GQueue order;	   /* of struct row, latest first */
	GHashTable *links; /* by id */
	struct site *site; /* or NULL */
};

/* Returns whether the file was there. */
static bool lru_touch(struct lru *lru, struct row *row)
{
	GList *link = g_hash_table_lookup(lru->links, &row->id);
	if (link) {
		g_queue_unlink(&lru->order, link);
		g_queue_push_head_link(&lru->order, link);
	}
	if (link || !row->size || placement_estimate(row->size) > lru->room)
		return link;
	g_queue_push_head(&lru->order, row);
	g_hash_table_insert(lru->links, &row->id, lru->order.head);
	if (lru->site)
		site_store(lru->site, &(struct move){row->id, row->size});
	for (lru->used += placement_estimate(row->size); lru->used > lru->room;) {
		const struct row *last = g_queue_pop_tail(&lru->order);
		g_hash_table_remove(lru->links, &last->id);
		lru->used -= placement_estimate(last->size);
		if (lru->site)
			site_drop(lru->site, last->id);
	}
	return false;
}

static void run_lru(const struct replay *replay, uint64_t room, struct site *site)
{
	g_autoptr(GHashTable) links = g_hash_table_new(g_int64_hash, g_int64_equal);
	struct lru lru = {.room = room, .links = links, .site = site};
	for (guint i = 0; i < replay->rows->len; i++) {
		struct row *row = row_at(replay, i);
		if (site)
			site_read(site, row);
		bool was_there = lru_touch(&lru, row);
		if (!site)
			row->is_cached = was_there;
	}
	g_queue_clear(&lru.order);
}

void replay_mark_cached(const struct replay *replay, uint64_t cache_size)
{
	run_lru(replay, cache_size, NULL);
}

void replay_plain_lru(const struct replay *replay, struct score *score)
{
	struct site site = site_new(score);
	run_lru(replay, replay->quota, &site);
	site_free(&site);
}

void replay_oracle(const struct replay *replay, struct score *score)
{
	struct site site = site_new(score);
	g_autoptr(IdMap) reads_ahead = idmap_new();
	uint64_t used = 0;
	int64_t delay = 0, now = row_at(replay, 0)->time - HEAD_START;
	for (guint place = 0, horizon = 0; place < replay->rows->len; place++) {
		for (; horizon < replay->rows->len; horizon++) {
			const struct row *next = row_at(replay, horizon);
			uint32_t reads = idmap_get(reads_ahead, next->id);
			uint64_t cost = reads ? 0 : placement_estimate(next->size);
			if (next->is_cached || cost > replay->quota)
				continue;
			if (used + cost > replay->quota)
				break;
			used += cost;
			idmap_set(reads_ahead, next->id, reads + 1);
			if (!reads)
				site_ask(&site, &(struct move){next->id, next->size}, now, false);
		}
		const struct row *row = row_at(replay, place);
		site_advance(&site, now = row->time + delay);
		delay += site_read(&site, row);
		uint32_t reads = row->is_cached ? 0 : idmap_get(reads_ahead, row->id);
		if (reads)
			idmap_set(reads_ahead, row->id, reads - 1);
		if (reads == 1) {
			used -= placement_estimate(row->size);
			site_drop(&site, row->id);
		}
	}
	site_free(&site);
}

struct run {
	struct site site;
	struct scans *scans;
	struct planner *planner;
	uint64_t quota;
	int64_t plan_due;
};

static void carry_out(struct run *run, struct moves *moves, int64_t now, bool urgent)
{
	for (guint i = 0; i < moves->drop->len; i++)
		site_drop(&run->site, g_array_index(moves->drop, uint64_t, i));
	for (guint i = 0, count = moves->stage->len; i < count; i++)
		site_ask(&run->site, &g_array_index(moves->stage, struct move, urgent ? count - 1 - i : i),
			 now, urgent);
	if (moves->staleness)
		run->plan_due = MIN(run->plan_due,
				    now + (moves->staleness == PLAN_STALE ? STALE_DELAY : AGEING_DELAY));
	if (moves->is_over_budget)
		run->plan_due = MIN(run->plan_due, now + HOUR);
	moves_free(moves);
}

static void pass_time(struct run *run, int64_t until)
{
	for (int64_t now; (now = run->plan_due) <= until;) {
		struct moves *moves = moves_new();
		site_advance(&run->site, now);
		site_clear_queue(&run->site);
		moves->staleness = scans_settle(run->scans, now) ? PLAN_AGEING : PLAN_FRESH;
		planner_plan(run->planner, run->quota, run->site.staged, now, moves);
		run->plan_due = INT64_MAX;
		carry_out(run, moves, now, false);
	}
	site_advance(&run->site, until);
}

static void notice(struct run *run, const struct predict_event *event, int64_t now)
{
	struct moves *moves = moves_new();
	planner_notice(run->planner, event, now, moves);
	carry_out(run, moves, now, true);
}

static void fetched(struct run *run, const struct predict_event *event, int64_t now)
{
	struct moves *moves = moves_new();
	planner_fetched(run->planner, event, now, moves);
	carry_out(run, moves, now, true);
}

static uint64_t estimate(G_GNUC_UNUSED void *context, const struct predict_file *file)
{
	return placement_estimate(file->size);
}

void replay_policy(const struct replay *replay, struct policy *policy, struct score *score)
{
	struct history *history = history_new(replay->catalogue);
	history_set_roles(history, (const char *[]){"default", NULL});
	struct planner_host host = {replay->catalogue, history_view(history), estimate, NULL, NULL};
	struct run run = {site_new(score), scans_new(replay->catalogue, history), planner_new(&host, policy),
			  replay->quota, row_at(replay, 0)->time - HEAD_START};
	run.site.planner = run.planner;
	planner_set_budget(run.planner, replay->guesses, false);
	int64_t delay = 0;
	for (guint i = 0; i < replay->rows->len; i++) {
		const struct row *row = row_at(replay, i);
		int64_t now = row->time + delay;
		pass_time(&run, now);
		struct predict_event event = {PREDICT_OPENED, row->id, row->size,
					      scans_opened(run.scans, row->id, row->size, row->process, now)};
		int64_t wait = site_read(&run.site, row);
		notice(&run, &event, now);
		if (wait) {
			/* A mount learns of a miss only once the first read has been answered. */
			pass_time(&run, now + ROUND_TRIP);
			fetched(&run, &event, now + ROUND_TRIP);
			event.kind = PREDICT_MISSED;
			notice(&run, &event, now + ROUND_TRIP);
		} else if (!row->is_cached) {
			fetched(&run, &event, now);
		}
		delay += wait;
	}
	planner_free(run.planner);
	scans_free(run.scans);
	history_free(history);
	site_free(&run.site);
}
