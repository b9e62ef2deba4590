#include "client-proxy/hoard/plan_scheduler.h"

#include <errno.h>

enum plan_urgency { NEVER, EVENTUALLY, AFTER_FAULT, SOON, AT_ONCE };

/*
 * A plan waits at least `delay`, to gather more changes. It also waits until `rest` times the duration of the
 * last plan has passed since that one ended.
 */
static const struct {
	int64_t delay;
	int rest;
} PACES[] = {
	[EVENTUALLY] = {5 * SECOND, 100},
	[AFTER_FAULT] = {SECOND, 10},
	[SOON] = {50 * MILLISECOND, 10},
	[AT_ONCE] = {0, 0},
};

/*
 * Limits while staging is forced: how many plans may take changed files without the debounce, and how many in
 * a row may stage nothing before we report `is_stuck`.
 */
enum { UNDEBOUNCED_PLANS_MAX = 8, STALLED_PLANS_MAX = 12 };

struct plan_scheduler {
	struct hoard_parts parts;
	const struct values *values;
	struct planner_thread *planner_thread;
	struct history_sync *sync;
	struct statistics *statistics;
	struct debounce *debounce;
	struct executor *executor;
	struct timer timer, budget_timer;
	uint64_t guesses; /* staging.guesses, as last seen */
	bool active, forced, stopped;
	enum plan_urgency wanted;
	bool has_target;
	enum { FILL_UNPLANNED, FILL_PLANNING, FILL_LEFT } fill; /* whether the pump knows the target's plan */
	bool crawled; /* the export was fully listed once, so a first listing now means a new folder */

	/* Of the latest plan. */
	bool under_way, saw_all, is_full;
	bool may_extend;  /* it was full or cut short, so more may fit once it is staged */
	bool saw_pending; /* it counted files on their way at full size, though they may compress */
	bool made_progress;
	uint64_t room;
	int64_t took, ended;

	uint64_t count, staged_bytes, refused;
	unsigned undebounced_plans, stalled_plans;
};

static void start_plan(void *context);

static bool is_drained(const struct plan_scheduler *scheduler)
{
	return executor_is_idle(scheduler->executor) &&
	       !placement_totals(scheduler->parts.pool).pending_files;
}

static void schedule(struct plan_scheduler *scheduler)
{
	if (!scheduler->wanted || !scheduler->active || scheduler->under_way)
		return;
	int rest = scheduler->forced && scheduler->wanted > EVENTUALLY ? scheduler->wanted < AT_ONCE
								       : PACES[scheduler->wanted].rest;
	int64_t rested_in = scheduler->ended + rest * scheduler->took - clock_now();
	timer_within(&scheduler->timer, scheduler->parts.loop, MAX(PACES[scheduler->wanted].delay, rested_in),
		     start_plan, scheduler);
}

static void want(struct plan_scheduler *scheduler, enum plan_urgency urgency)
{
	if (urgency <= scheduler->wanted)
		return;
	scheduler->wanted = urgency;
	schedule(scheduler);
}

/*
 * Waits until the other machines' histories are in and the room is known. An earlier plan would unstage files
 * that the next one wants. plan_scheduler_review runs when either wait ends, and schedules us again.
 */
static void start_plan(void *context)
{
	struct plan_scheduler *scheduler = context;
	struct pool *pool = scheduler->parts.pool;
	if (history_sync_is_fetching(scheduler->sync) || !placement_room_is_known(pool) ||
	    !placement_room(pool))
		return;
	if (executor_is_dropping(scheduler->executor)) {
		timer_start(&scheduler->timer, scheduler->parts.loop, PACES[SOON].delay, start_plan,
			    scheduler);
		return;
	}
	scheduler->saw_all = lister_is_idle(scheduler->parts.lister);
	scheduler->crawled |= scheduler->saw_all;
	scheduler->undebounced_plans += scheduler->saw_all;
	scheduler->stalled_plans =
		scheduler->made_progress ? 0 : scheduler->stalled_plans + (scheduler->wanted == AFTER_FAULT);
	scheduler->wanted = NEVER;
	scheduler->under_way = true;
	scheduler->made_progress = false;
	scheduler->saw_pending = !is_drained(scheduler);
	scheduler->room = placement_room(pool);
	if (scheduler->has_target && scheduler->fill == FILL_UNPLANNED)
		scheduler->fill = FILL_PLANNING;
	planner_thread_plan(scheduler->planner_thread, scheduler->room, executor_placed(scheduler->executor),
			    scheduler->forced);
}

/* Asks for another plan if the last one is fully staged, made progress, and may have left files out. */
static void check_drained(void *context)
{
	struct plan_scheduler *scheduler = context;
	if (!scheduler->may_extend || scheduler->under_way || !is_drained(scheduler))
		return;
	scheduler->may_extend = false;
	if (scheduler->made_progress)
		want(scheduler, SOON);
}

static void on_budget_freed(void *context)
{
	want(context, EVENTUALLY);
}

static void leave_to_pump(struct plan_scheduler *scheduler, const GArray *stage)
{
	g_autoptr(GArray) inos = g_array_sized_new(FALSE, FALSE, sizeof(uint64_t), stage->len);
	for (guint i = 0; i < stage->len; i++)
		g_array_append_val(inos, g_array_index(stage, struct move, i).id);
	placement_leave_to_pump(scheduler->parts.pool, inos);
	scheduler->fill = FILL_LEFT;
}

static void on_moves(void *context, const struct moves *moves, int64_t took)
{
	struct plan_scheduler *scheduler = context;
	if (took) {
		scheduler->under_way = false;
		scheduler->count++;
		scheduler->took = took;
		scheduler->ended = clock_now();
		scheduler->is_full = moves->is_full;
		scheduler->may_extend =
			(moves->stage->len || moves->portions->len || scheduler->saw_pending) &&
			(moves->is_full || moves->unlisted_files);
		/* Files already on the target surrogate cause no `staged` event, but count as progress. */
		scheduler->made_progress |= scheduler->forced && scheduler->undebounced_plans == 1;
		if (scheduler->fill != FILL_UNPLANNED)
			leave_to_pump(scheduler, moves->stage);
		schedule(scheduler);
	}
	if (scheduler->active)
		executor_take(scheduler->executor, moves, took, scheduler->forced);
	if (moves->is_over_budget) /* it is counted by the hour */
		timer_within(&scheduler->budget_timer, scheduler->parts.loop, HOUR, on_budget_freed,
			     scheduler);
	if (moves->staleness)
		want(scheduler, moves->staleness == PLAN_STALE ? SOON : EVENTUALLY);
}

void plan_scheduler_review(struct plan_scheduler *scheduler)
{
	if (scheduler->stopped)
		return;
	uint64_t room = placement_room(scheduler->parts.pool);
	bool was_active = scheduler->active;
	placement_spare_link(scheduler->parts.pool,
			     !scheduler->values->staging_over_link && !scheduler->forced);
	scheduler->active = (scheduler->values->staging_enabled ||
			     (scheduler->forced && scheduler->values->staging_allowed)) &&
			    room && link_is_up(scheduler->parts.link) &&
			    !placement_is_held(scheduler->parts.pool);
	planner_thread_set_planning(scheduler->planner_thread, scheduler->active);
	bool has_new_budget = scheduler->guesses != scheduler->values->staging_guesses;
	scheduler->guesses = scheduler->values->staging_guesses;
	planner_thread_set_budget(scheduler->planner_thread, scheduler->guesses, scheduler->forced);
	debounce_review(scheduler->debounce);
	if (!scheduler->active) {
		timer_stop(&scheduler->timer);
		executor_clear(scheduler->executor);
	} else if (!was_active || room != scheduler->room || has_new_budget) {
		scheduler->wanted = MAX(scheduler->wanted, SOON);
	}
	schedule(scheduler);
}

static void review(void *context)
{
	plan_scheduler_review(context);
}

static void on_link(void *context, G_GNUC_UNUSED bool up)
{
	plan_scheduler_review(context);
}

static void on_history(void *context)
{
	want(context, SOON);
	plan_scheduler_review(context);
}

static void file_changed(struct plan_scheduler *scheduler, uint64_t ino, enum plan_urgency if_forced)
{
	executor_exclude(scheduler->executor, ino, false);
	if (scheduler->forced && scheduler->undebounced_plans < UNDEBOUNCED_PLANS_MAX)
		want(scheduler, if_forced);
	else if (scheduler->active)
		debounce_touch(scheduler->debounce, ino);
}

static void on_quiet(void *context, uint64_t ino)
{
	struct plan_scheduler *scheduler = context;
	struct attr attr;
	if (!ino)
		want(scheduler, SOON);
	else if (scheduler->active && mirror_attr(scheduler->parts.db, ino, &attr))
		planner_thread_notice(scheduler->planner_thread, PREDICT_CHANGED, ino, attr.size, 0);
}

static void node_changed(struct plan_scheduler *scheduler, const struct mirror_change *change)
{
	struct attr attr;
	if (!mirror_attr(scheduler->parts.db, change->ino, &attr))
		return;
	if (S_ISDIR(attr.mode) && change->event == MIRROR_ENTRY)
		want(scheduler, scheduler->forced ? SOON : EVENTUALLY); /* it may have moved into a role */
	else if (S_ISREG(attr.mode) && (change->event != MIRROR_ATTR ||
					placement_of(scheduler->parts.pool, change->ino) == PLACED_NOT))
		file_changed(scheduler, change->ino, SOON);
}

static void on_mirror(void *context, const struct mirror_change *change)
{
	struct plan_scheduler *scheduler = context;
	if (change->event == MIRROR_ENTRY)
		planner_thread_names_changed(scheduler->planner_thread);
	if (change->event == MIRROR_GONE)
		statistics_unstaged(scheduler->statistics, change->ino);
	if (change->event == MIRROR_GONE || change->event == MIRROR_CONTENT)
		executor_exclude(scheduler->executor, change->ino, false);
	/* Debounce even while staging is paused, since it may resume before the file is quiet. */
	if (!scheduler->active && !scheduler->stopped && change->event == MIRROR_CONTENT &&
	    placement_room(scheduler->parts.pool))
		debounce_touch(scheduler->debounce, change->ino);
	if (!scheduler->active || !change->ino)
		return;
	if (change->event == MIRROR_GONE)
		planner_thread_forget(scheduler->planner_thread, change->ino);
	else if (change->first_listing && (!scheduler->crawled || scheduler->forced))
		want(scheduler, SOON);
	else
		node_changed(scheduler, change);
}

static void on_staged(void *context, uint64_t ino, uint64_t bytes)
{
	struct plan_scheduler *scheduler = context;
	statistics_staged(scheduler->statistics, ino, bytes);
	scheduler->staged_bytes += bytes;
	planner_thread_staged(scheduler->planner_thread, ino);
	history_sync_touch(scheduler->sync); /* the budget is saved with the history */
	scheduler->made_progress = true;
	check_drained(scheduler);
}

static void on_lost(void *context, uint64_t ino, int error)
{
	struct plan_scheduler *scheduler = context;
	statistics_unstaged(scheduler->statistics, ino);
	if (error == -ESTALE)
		file_changed(scheduler, ino, AFTER_FAULT);
	else
		want(scheduler, AFTER_FAULT);
}

static void on_failed(void *context, uint64_t ino, int error)
{
	struct plan_scheduler *scheduler = context;
	struct attr attr;
	if (error == -ESTALE || error == -EAGAIN) {
		on_lost(scheduler, ino, error);
	} else if (error != -ENOSPC) {
		executor_exclude(scheduler->executor, ino, true);
		scheduler->refused++;
	} else if (mirror_attr(scheduler->parts.db, ino, &attr) && placement_is_sparse(&attr)) {
		executor_exclude(scheduler->executor, ino,
				 true); /* every plan would expect it to fit again */
	}
	check_drained(scheduler);
}

static void on_ready(void *context)
{
	struct plan_scheduler *scheduler = context;
	if (!scheduler->stopped)
		executor_resume(scheduler->executor);
}

void plan_scheduler_replan(struct plan_scheduler *scheduler)
{
	want(scheduler, AT_ONCE);
}

void plan_scheduler_part_used(struct plan_scheduler *scheduler, uint64_t ino)
{
	if (scheduler->active && scheduler->is_full &&
	    placement_of(scheduler->parts.pool, ino) != PLACED_STAGED)
		want(scheduler, EVENTUALLY);
}

void plan_scheduler_force(struct plan_scheduler *scheduler, bool has_target)
{
	scheduler->forced = true;
	scheduler->has_target = has_target;
	scheduler->fill = FILL_UNPLANNED;
	scheduler->saw_all = false;
	scheduler->undebounced_plans = scheduler->stalled_plans = 0;
	scheduler->refused = 0;
	debounce_clear(scheduler->debounce);
	executor_track(scheduler->executor, has_target);
	if (has_target)
		executor_clear(scheduler->executor);
	history_sync_fetch(scheduler->sync);
	scheduler->wanted = AT_ONCE;
	plan_scheduler_review(scheduler);
}

void plan_scheduler_unforce(struct plan_scheduler *scheduler)
{
	scheduler->forced = scheduler->has_target = false;
	scheduler->fill = FILL_UNPLANNED;
	executor_track(scheduler->executor, false);
	plan_scheduler_review(scheduler);
}

void plan_scheduler_poll(struct plan_scheduler *scheduler)
{
	if (!scheduler->saw_all)
		lister_need_all(scheduler->parts.lister);
	if (!scheduler->saw_all && !scheduler->under_way && lister_is_idle(scheduler->parts.lister))
		want(scheduler, AT_ONCE);
	check_drained(scheduler);
}

struct plan_state plan_scheduler_state(const struct plan_scheduler *scheduler)
{
	struct backlog backlog = executor_backlog(scheduler->executor);
	struct placement_totals totals = placement_totals(scheduler->parts.pool);
	bool is_planning = scheduler->active &&
			   (scheduler->under_way || scheduler->wanted > EVENTUALLY || scheduler->may_extend);
	return (struct plan_state){
		.is_active = scheduler->active,
		.is_planning = is_planning,
		.is_finished =
			scheduler->active && scheduler->saw_all && !is_planning && is_drained(scheduler),
		.is_full = scheduler->is_full,
		.has_planned_target = scheduler->fill == FILL_LEFT,
		.is_stuck = scheduler->stalled_plans > STALLED_PLANS_MAX,
		.pending = {backlog.files + totals.pending_files, backlog.bytes + totals.pending_bytes},
		.staged_bytes = scheduler->staged_bytes,
		.refused = scheduler->refused,
		.plans = scheduler->count,
	};
}

struct plan_scheduler *plan_scheduler_new(const struct hoard_parts *parts,
					  struct planner_thread *planner_thread, struct history_sync *sync,
					  struct statistics *statistics)
{
	static const struct placement_events EVENTS = {on_staged, on_failed, on_lost, review, on_ready};
	struct plan_scheduler *scheduler = g_new(struct plan_scheduler, 1);
	*scheduler = (struct plan_scheduler){.parts = *parts,
					     .values = settings_values(parts->settings),
					     .planner_thread = planner_thread,
					     .sync = sync,
					     .statistics = statistics};
	scheduler->debounce = debounce_new(parts->loop, scheduler->values, on_quiet, scheduler);
	scheduler->executor =
		executor_new(parts->loop, parts->pool, scheduler->debounce, check_drained, scheduler);
	planner_thread_watch(planner_thread, on_moves, scheduler);
	history_sync_watch(sync, on_history, scheduler);
	placement_watch(parts->pool, &EVENTS, scheduler);
	mirror_watch(parts->mirror, on_mirror, scheduler);
	link_watch(parts->link, on_link, scheduler);
	plan_scheduler_review(scheduler);
	return scheduler;
}

void plan_scheduler_stop(struct plan_scheduler *scheduler)
{
	scheduler->stopped = true;
	scheduler->active = scheduler->may_extend = false;
	planner_thread_set_planning(scheduler->planner_thread, false);
	timer_stop(&scheduler->timer);
	debounce_clear(scheduler->debounce);
	executor_clear(scheduler->executor);
}

void plan_scheduler_free(struct plan_scheduler *scheduler)
{
	mirror_unwatch(scheduler->parts.mirror, scheduler);
	link_unwatch(scheduler->parts.link, scheduler);
	timer_stop(&scheduler->timer);
	timer_stop(&scheduler->budget_timer);
	executor_free(scheduler->executor);
	debounce_free(scheduler->debounce);
	g_free(scheduler);
}
