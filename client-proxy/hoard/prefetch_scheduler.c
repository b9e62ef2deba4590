#include "client-proxy/hoard/prefetch_scheduler.h"

#include <errno.h>

#include "client-proxy/cache/speculative_chunks.h"
#include "client-proxy/hoard/debounce.h"
#include "client-proxy/hoard/evicted_files.h"

enum {
	FILES_AT_ONCE = 256,
	STEPS_PER_TURN = 32,
	HASTY_TRIES = 2, /* a file that has been fetched this often must be quiet for staging.settle first */
	FAILURES_MAX = 3,
};

/* As in plan_scheduler.c: a plan waits for `delay`, and for `rest` times the duration of the last one. */
enum prefetch_urgency { NEVER, EVENTUALLY, SOON };
static const struct {
	int64_t delay;
	int rest;
} PACES[] = {[EVENTUALLY] = {2 * SECOND, 100}, [SOON] = {0, 10}};

struct prefetch_slot {
	struct prefetch_scheduler *scheduler; /* NULL while the slot is free */
	struct prefetch_item item;
};

struct prefetch_scheduler {
	struct hoard_parts parts;
	const struct values *values;
	struct planner_thread *planner_thread;
	struct evicted_files *evicted;
	struct debounce *debounce;
	struct idmap *tries, *failures; /* by file */
	bool active, stopped, planning;
	enum prefetch_urgency wanted;
	int64_t took, ended; /* of the latest plan */
	uint64_t plans;
	struct timer plan_timer, step_timer;

	struct prefetch_plan *plan; /* or NULL */
	guint next_drop, next_fetch;
	struct prefetch_slot slots[FILES_AT_ONCE];
	unsigned under_way;
};

static void start_plan(void *context);
static void take_steps(void *context);

static void schedule(struct prefetch_scheduler *scheduler)
{
	if (!scheduler->wanted || !scheduler->active || scheduler->planning)
		return;
	int64_t rested_in = scheduler->ended + PACES[scheduler->wanted].rest * scheduler->took - clock_now();
	timer_within(&scheduler->plan_timer, scheduler->parts.loop,
		     MAX(PACES[scheduler->wanted].delay, rested_in), start_plan, scheduler);
}

static void want(struct prefetch_scheduler *scheduler, enum prefetch_urgency urgency)
{
	if (urgency <= scheduler->wanted)
		return;
	scheduler->wanted = urgency;
	schedule(scheduler);
}

static void resume(struct prefetch_scheduler *scheduler)
{
	if (scheduler->plan)
		timer_within(&scheduler->step_timer, scheduler->parts.loop, 0, take_steps, scheduler);
}

static void forget_plan(struct prefetch_scheduler *scheduler)
{
	g_clear_pointer(&scheduler->plan, prefetch_plan_free);
	scheduler->next_drop = scheduler->next_fetch = 0;
	timer_stop(&scheduler->step_timer);
}

static void abandon_plan(struct prefetch_scheduler *scheduler)
{
	forget_plan(scheduler);
	content_cancel_speculation(scheduler->parts.content, false);
}

static void count(struct idmap *counts, uint64_t ino)
{
	idmap_set(counts, ino, idmap_get(counts, ino) + 1);
}

static void on_fetched(void *context, int error)
{
	struct prefetch_slot *slot = context;
	struct prefetch_scheduler *scheduler = g_steal_pointer(&slot->scheduler);
	uint64_t ino = slot->item.ino;
	scheduler->under_way--;
	if (scheduler->stopped)
		return;
	cache_rank_speculative(scheduler->parts.cache, ino, slot->item.in_role, slot->item.place);
	if (!error || error == -ESTALE)
		count(scheduler->tries, ino);
	else if (error != -ECANCELED && error != -EHOSTUNREACH)
		count(scheduler->failures, ino);
	if (error == -ENOSPC && idmap_get(scheduler->failures, ino) < FAILURES_MAX)
		want(scheduler, EVENTUALLY);
	resume(scheduler);
}

static void fetch(struct prefetch_scheduler *scheduler, struct prefetch_item item)
{
	if (evicted_files_have(scheduler->evicted, item.ino) ||
	    debounce_holds(scheduler->debounce, item.ino) ||
	    idmap_get(scheduler->failures, item.ino) >= FAILURES_MAX ||
	    cache_is_protected(scheduler->parts.cache, item.ino))
		return;
	struct prefetch_slot *slot = scheduler->slots;
	while (slot->scheduler)
		slot++;
	*slot = (struct prefetch_slot){scheduler, item};
	scheduler->under_way++;
	content_speculate(scheduler->parts.content, item.ino, on_fetched, slot);
}

static void take_steps(void *context)
{
	struct prefetch_scheduler *scheduler = context;
	const struct prefetch_plan *plan = scheduler->plan;
	for (unsigned steps = 0; steps < STEPS_PER_TURN; steps++) {
		if (scheduler->next_drop < plan->drop->len) {
			cache_drop_speculative(scheduler->parts.cache,
					       g_array_index(plan->drop, uint64_t, scheduler->next_drop++));
		} else if (scheduler->next_fetch == plan->fetch->len) {
			forget_plan(scheduler);
			return;
		} else if (scheduler->under_way == FILES_AT_ONCE) {
			return;
		} else {
			fetch(scheduler,
			      g_array_index(plan->fetch, struct prefetch_item, scheduler->next_fetch++));
		}
	}
	resume(scheduler);
}

static void on_planned(void *context, struct prefetch_plan *plan)
{
	struct prefetch_scheduler *scheduler = context;
	scheduler->planning = false;
	scheduler->plans++;
	scheduler->took = plan->took;
	scheduler->ended = clock_now();
	/* A changed file may fit once its old chunks are dropped. */
	if (plan->is_ageing || plan->drop->len)
		want(scheduler, EVENTUALLY);
	schedule(scheduler);
	abandon_plan(scheduler);
	scheduler->plan = plan;
	if (scheduler->active)
		resume(scheduler);
	else
		forget_plan(scheduler);
}

static void start_plan(void *context)
{
	struct prefetch_scheduler *scheduler = context;
	int64_t wait = content_until_idle(scheduler->parts.content);
	if (wait) {
		timer_start(&scheduler->plan_timer, scheduler->parts.loop, wait, start_plan, scheduler);
		return;
	}
	scheduler->wanted = NEVER;
	scheduler->planning = true;
	planner_thread_plan_prefetch(scheduler->planner_thread,
				     cache_speculative_limit(scheduler->parts.cache), on_planned, scheduler);
}

void prefetch_scheduler_replan(struct prefetch_scheduler *scheduler)
{
	scheduler->active = !scheduler->stopped && link_is_up(scheduler->parts.link) &&
			    portion_of(scheduler->values->cache_prefetch, scheduler->values->cache_size);
	planner_thread_set_prefetching(scheduler->planner_thread, scheduler->active);
	debounce_review(scheduler->debounce);
	abandon_plan(scheduler);
	timer_stop(&scheduler->plan_timer);
	scheduler->wanted = SOON;
	schedule(scheduler);
}

/* What failed may work on a new link. */
static void on_link(void *context, G_GNUC_UNUSED bool up)
{
	struct prefetch_scheduler *scheduler = context;
	idmap_free(scheduler->failures);
	scheduler->failures = idmap_new();
	prefetch_scheduler_replan(scheduler);
}

static void on_volumes(void *context)
{
	want(context, EVENTUALLY);
}

static void on_quiet(void *context, G_GNUC_UNUSED uint64_t ino)
{
	want(context, EVENTUALLY);
}

static void on_mirror(void *context, const struct mirror_change *change)
{
	struct prefetch_scheduler *scheduler = context;
	if (change->ino)
		idmap_set(scheduler->failures, change->ino, 0);
	if (change->event == MIRROR_GONE)
		idmap_set(scheduler->tries, change->ino, 0);
	/* A save by rename makes a new file each time. */
	bool is_replaced = change->event == MIRROR_ENTRY && change->ino && change->before &&
			   change->ino != change->before;
	if (is_replaced)
		idmap_set(scheduler->tries, change->ino, idmap_get(scheduler->tries, change->before));
	if (scheduler->active && (is_replaced || change->event == MIRROR_CONTENT) &&
	    idmap_get(scheduler->tries, change->ino) >= HASTY_TRIES)
		debounce_touch(scheduler->debounce, change->ino);
	else
		want(scheduler, change->first_listing ? SOON : EVENTUALLY);
}

void prefetch_scheduler_opened(struct prefetch_scheduler *scheduler, uint64_t ino)
{
	evicted_files_remove(scheduler->evicted, ino);
	want(scheduler, EVENTUALLY);
}

void prefetch_scheduler_evicting(struct prefetch_scheduler *scheduler, uint64_t ino)
{
	evicted_files_add(scheduler->evicted, ino);
	forget_plan(scheduler);
	content_cancel_speculation(scheduler->parts.content, true);
	want(scheduler, EVENTUALLY);
}

struct prefetch_state prefetch_scheduler_state(const struct prefetch_scheduler *scheduler)
{
	const struct prefetch_plan *plan = scheduler->plan;
	uint64_t listed =
		plan ? plan->drop->len - scheduler->next_drop + plan->fetch->len - scheduler->next_fetch : 0;
	return (struct prefetch_state){scheduler->active,
				       scheduler->active && (scheduler->planning || scheduler->wanted),
				       listed + scheduler->under_way, scheduler->plans};
}

struct prefetch_scheduler *prefetch_scheduler_new(const struct hoard_parts *parts,
						  struct planner_thread *planner_thread)
{
	struct prefetch_scheduler *scheduler = g_new0(struct prefetch_scheduler, 1);
	scheduler->parts = *parts;
	scheduler->values = settings_values(parts->settings);
	scheduler->planner_thread = planner_thread;
	scheduler->evicted = evicted_files_new(parts->db, parts->mirror);
	scheduler->debounce = debounce_new(parts->loop, scheduler->values, on_quiet, scheduler);
	scheduler->tries = idmap_new();
	scheduler->failures = idmap_new();
	mirror_watch(parts->mirror, on_mirror, scheduler);
	link_watch(parts->link, on_link, scheduler);
	volumes_watch(parts->volumes, on_volumes, scheduler);
	return scheduler;
}

void prefetch_scheduler_stop(struct prefetch_scheduler *scheduler)
{
	scheduler->stopped = true;
	prefetch_scheduler_replan(scheduler);
	debounce_clear(scheduler->debounce);
	mirror_unwatch(scheduler->parts.mirror, scheduler);
	link_unwatch(scheduler->parts.link, scheduler);
	volumes_unwatch(scheduler->parts.volumes, scheduler);
}

void prefetch_scheduler_free(struct prefetch_scheduler *scheduler)
{
	debounce_free(scheduler->debounce);
	evicted_files_free(scheduler->evicted);
	idmap_free(scheduler->tries);
	idmap_free(scheduler->failures);
	g_free(scheduler);
}
