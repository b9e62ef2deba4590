#include "client-proxy/hoard/plan_scheduler.h"

#include <errno.h>

enum plan_urgency { NEVER, IN_TIME, AFTER_FAULT, SOON, AT_ONCE };

/* A plan waits `delay` for more to happen, and until `rest` times the last one's duration has passed. */
static const struct {
	int64_t delay;
	int rest;
} PACES[] = {
	[IN_TIME] = {5 * SECOND, 100},
	[AFTER_FAULT] = {SECOND, 10},
	[SOON] = {50 * MILLISECOND, 10},
	[AT_ONCE] = {0, 0},
};

/* While `stage` insists: the plans that take changed files at once, and those that may achieve nothing. */
enum { HASTY_PLANS_MAX = 8, FRUITLESS_PLANS_MAX = 12 };

struct plans {
	struct staging_parts parts;
	const struct values *values;
	struct planner_thread *planner_thread;
	struct history_sync *sync;
	struct statistics *statistics;
	struct debounce *settle;
	struct executor *executor;
	struct timer timer;
	bool active, insisting, stopped;
	enum plan_urgency wanted;
	bool crawled; /* the export has been listed once, so a first listing is now that of a new folder */

	/* Of the latest plan. */
	bool under_way, saw_all, is_full;
	bool may_extend; /* once it is staged, real costs or a longer list may allow more */
	bool bore_fruit;
	uint64_t room;
	int64_t took, ended;

	uint64_t count, staged_bytes, refused;
	unsigned hasty_plans, fruitless_plans;
};

static void start_plan(void *context);

static void schedule(struct plans *plans)
{
	if (!plans->wanted || !plans->active || plans->under_way)
		return;
	int rest = plans->insisting && plans->wanted > IN_TIME ? plans->wanted < AT_ONCE
							       : PACES[plans->wanted].rest;
	int64_t rested_in = plans->ended + rest * plans->took - clock_now();
	timer_within(&plans->timer, plans->parts.loop, MAX(PACES[plans->wanted].delay, rested_in), start_plan,
		     plans);
}

static void want(struct plans *plans, enum plan_urgency urgency)
{
	if (urgency <= plans->wanted)
		return;
	plans->wanted = urgency;
	schedule(plans);
}

/* A plan made too early would unstage files that the next one wants. Each wait ends in plans_review. */
static void start_plan(void *context)
{
	struct plans *plans = context;
	struct pool *pool = plans->parts.pool;
	if (history_sync_is_fetching(plans->sync) || !placement_is_settled(pool) || !placement_room(pool))
		return;
	if (executor_is_dropping(plans->executor)) {
		timer_start(&plans->timer, plans->parts.loop, PACES[SOON].delay, start_plan, plans);
		return;
	}
	plans->saw_all = lister_is_idle(plans->parts.lister);
	plans->crawled |= plans->saw_all;
	plans->hasty_plans += plans->saw_all;
	plans->fruitless_plans =
		plans->bore_fruit ? 0 : plans->fruitless_plans + (plans->wanted == AFTER_FAULT);
	plans->wanted = NEVER;
	plans->under_way = true;
	plans->bore_fruit = false;
	plans->room = placement_room(pool);
	planner_thread_plan(plans->planner_thread, plans->room, executor_placed(plans->executor),
			    plans->insisting);
}

static bool is_drained(const struct plans *plans)
{
	return executor_is_idle(plans->executor) && !placement_totals(plans->parts.pool).pending_files;
}

static void check_drained(void *context)
{
	struct plans *plans = context;
	if (!plans->may_extend || plans->under_way || !is_drained(plans))
		return;
	plans->may_extend = false;
	if (plans->bore_fruit)
		want(plans, SOON);
}

static void on_moves(void *context, const struct moves *moves, int64_t took)
{
	struct plans *plans = context;
	if (took) {
		plans->under_way = false;
		plans->count++;
		plans->took = took;
		plans->ended = clock_now();
		plans->is_full = moves->is_full;
		plans->may_extend = moves->stage->len && (moves->is_full || moves->unlisted_files);
		/* Files that are on the chosen surrogate already bring no event, but are progress. */
		plans->bore_fruit |= plans->insisting && plans->hasty_plans == 1;
		schedule(plans);
	}
	if (plans->active)
		executor_take(plans->executor, moves, took);
	if (moves->staleness)
		want(plans, moves->staleness == PLAN_STALE ? SOON : IN_TIME);
}

void plans_review(struct plans *plans)
{
	if (plans->stopped)
		return;
	uint64_t room = placement_room(plans->parts.pool);
	bool was_active = plans->active;
	plans->active =
		(plans->values->staging_enabled || (plans->insisting && plans->values->staging_allowed)) &&
		room && link_is_up(plans->parts.link);
	planner_thread_set_planning(plans->planner_thread, plans->active);
	debounce_review(plans->settle);
	if (!plans->active) {
		timer_stop(&plans->timer);
		executor_clear(plans->executor);
	} else if (!was_active || room != plans->room) {
		plans->wanted = MAX(plans->wanted, SOON);
	}
	schedule(plans);
}

static void review(void *context)
{
	plans_review(context);
}

static void on_link(void *context, G_GNUC_UNUSED bool up)
{
	plans_review(context);
}

static void on_history(void *context)
{
	want(context, SOON);
	plans_review(context);
}

static void file_changed(struct plans *plans, uint64_t ino, enum plan_urgency if_hasty)
{
	executor_bar(plans->executor, ino, false);
	if (plans->insisting && plans->hasty_plans < HASTY_PLANS_MAX)
		want(plans, if_hasty);
	else if (plans->active)
		debounce_touch(plans->settle, ino);
}

static void on_settled(void *context, uint64_t ino)
{
	struct plans *plans = context;
	struct attr attr;
	if (!ino)
		want(plans, SOON);
	else if (plans->active && mirror_attr(plans->parts.db, ino, &attr))
		planner_thread_notice(plans->planner_thread, PREDICT_CHANGED, ino, attr.size, 0);
}

static void node_changed(struct plans *plans, const struct mirror_change *change)
{
	struct attr attr;
	if (!mirror_attr(plans->parts.db, change->ino, &attr))
		return;
	if (S_ISDIR(attr.mode) && change->event == MIRROR_ENTRY)
		want(plans, plans->insisting ? SOON : IN_TIME); /* it may have moved into a role */
	else if (S_ISREG(attr.mode) &&
		 (change->event != MIRROR_ATTR || placement_of(plans->parts.pool, change->ino) == PLACED_NOT))
		file_changed(plans, change->ino, SOON);
}

static void on_mirror(void *context, const struct mirror_change *change)
{
	struct plans *plans = context;
	if (change->event == MIRROR_ENTRY)
		planner_thread_names_changed(plans->planner_thread);
	if (change->event == MIRROR_GONE)
		statistics_unstaged(plans->statistics, change->ino);
	if (change->event == MIRROR_GONE || change->event == MIRROR_CONTENT)
		executor_bar(plans->executor, change->ino, false);
	/* Staging may come back, after a rule or a lost link, before the file is quiet. */
	if (!plans->active && !plans->stopped && change->event == MIRROR_CONTENT &&
	    placement_room(plans->parts.pool))
		debounce_touch(plans->settle, change->ino);
	if (!plans->active || !change->ino)
		return;
	if (change->event == MIRROR_GONE)
		planner_thread_forget(plans->planner_thread, change->ino);
	else if (change->first_sight && (!plans->crawled || plans->insisting))
		want(plans, SOON);
	else
		node_changed(plans, change);
}

static void on_staged(void *context, uint64_t ino)
{
	struct plans *plans = context;
	struct attr attr;
	if (mirror_attr(plans->parts.db, ino, &attr)) {
		statistics_staged(plans->statistics, ino, attr.size);
		plans->staged_bytes += attr.size;
	}
	plans->bore_fruit = true;
	check_drained(plans);
}

static void on_lost(void *context, uint64_t ino, int error)
{
	struct plans *plans = context;
	statistics_unstaged(plans->statistics, ino);
	if (error == -ESTALE)
		file_changed(plans, ino, AFTER_FAULT);
	else
		want(plans, AFTER_FAULT);
}

static void on_failed(void *context, uint64_t ino, int error)
{
	struct plans *plans = context;
	if (error == -ESTALE || error == -EAGAIN) {
		on_lost(plans, ino, error);
	} else if (error != -ENOSPC) {
		executor_bar(plans->executor, ino, true);
		plans->refused++;
	}
	check_drained(plans);
}

static void on_ready(void *context)
{
	struct plans *plans = context;
	if (!plans->stopped)
		executor_resume(plans->executor);
}

void plans_replan(struct plans *plans)
{
	want(plans, AT_ONCE);
}

void plans_missed(struct plans *plans, uint64_t ino, uint64_t size)
{
	if (plans->active)
		planner_thread_notice(plans->planner_thread, PREDICT_MISSED, ino, size, 0);
}

void plans_insist(struct plans *plans, bool aimed)
{
	plans->insisting = true;
	plans->saw_all = false;
	plans->hasty_plans = plans->fruitless_plans = 0;
	plans->refused = 0;
	debounce_clear(plans->settle);
	executor_track(plans->executor, aimed);
	if (aimed)
		executor_clear(plans->executor);
	history_sync_fetch(plans->sync);
	plans->wanted = AT_ONCE;
	plans_review(plans);
}

void plans_relent(struct plans *plans)
{
	plans->insisting = false;
	executor_track(plans->executor, false);
	plans_review(plans);
}

void plans_urge(struct plans *plans)
{
	if (!plans->saw_all && !plans->under_way && lister_is_idle(plans->parts.lister))
		want(plans, AT_ONCE);
	check_drained(plans);
}

struct plan_state plans_state(const struct plans *plans)
{
	struct backlog backlog = executor_backlog(plans->executor);
	struct placement_totals totals = placement_totals(plans->parts.pool);
	bool is_planning =
		plans->active && (plans->under_way || plans->wanted > IN_TIME || plans->may_extend);
	return (struct plan_state){
		.is_active = plans->active,
		.is_planning = is_planning,
		.is_finished = plans->active && plans->saw_all && !is_planning && is_drained(plans),
		.is_full = plans->is_full,
		.is_stuck = plans->fruitless_plans > FRUITLESS_PLANS_MAX,
		.pending = {backlog.files + totals.pending_files, backlog.bytes + totals.pending_bytes},
		.staged_bytes = plans->staged_bytes,
		.refused = plans->refused,
		.plans = plans->count,
	};
}

struct plans *plans_new(const struct staging_parts *parts, struct planner_thread *planner_thread,
			struct history_sync *sync, struct statistics *statistics)
{
	static const struct placement_events EVENTS = {on_staged, on_failed, on_lost, review, on_ready};
	struct plans *plans = g_new(struct plans, 1);
	*plans = (struct plans){.parts = *parts,
				.values = settings_values(parts->settings),
				.planner_thread = planner_thread,
				.sync = sync,
				.statistics = statistics};
	plans->settle = debounce_new(parts->loop, plans->values, on_settled, plans);
	plans->executor = executor_new(parts->loop, parts->pool, plans->settle, check_drained, plans);
	planner_thread_watch(planner_thread, on_moves, plans);
	history_sync_watch(sync, on_history, plans);
	placement_watch(parts->pool, &EVENTS, plans);
	mirror_watch(parts->mirror, on_mirror, plans);
	link_watch(parts->link, on_link, plans);
	plans_review(plans);
	return plans;
}

void plans_stop(struct plans *plans)
{
	plans->stopped = true;
	plans->active = plans->may_extend = false;
	planner_thread_set_planning(plans->planner_thread, false);
	timer_stop(&plans->timer);
	debounce_clear(plans->settle);
	executor_clear(plans->executor);
}

void plans_free(struct plans *plans)
{
	mirror_unwatch(plans->parts.mirror, plans);
	link_unwatch(plans->parts.link, plans);
	timer_stop(&plans->timer);
	executor_free(plans->executor);
	debounce_free(plans->settle);
	g_free(plans);
}
