/*
 * Keeps the laptop's own cache filled with what the predictors expect, as far as cache.prefetch allows.
 *
 * It asks the planner thread for a plan (prefetch_plan.h) when something has changed and the link is idle,
 * and hands the files to the cache a few at a time. Runs on the event loop, and never blocks.
 */
#pragma once

#include "client-proxy/hoard/planner_thread.h"

struct prefetch_scheduler;

struct prefetch_scheduler *prefetch_scheduler_new(const struct hoard_parts *parts,
						  struct planner_thread *planner_thread);

/* After this it starts nothing more. Free it only when no fetch in flight can still call back. */
void prefetch_scheduler_stop(struct prefetch_scheduler *scheduler);
void prefetch_scheduler_free(struct prefetch_scheduler *scheduler);

/* Call when the roles, the policy or any setting has changed. */
void prefetch_scheduler_replan(struct prefetch_scheduler *scheduler);

/* Call for each open. It is cheap. */
void prefetch_scheduler_opened(struct prefetch_scheduler *scheduler, uint64_t ino);

/* Call just before the user's `evict` drops the file, or with 0 every file. */
void prefetch_scheduler_evicting(struct prefetch_scheduler *scheduler, uint64_t ino);

struct prefetch_state {
	bool is_active;	  /* it is on, and the link is up */
	bool is_planning; /* a plan is running or due, so `pending` may grow */
	uint64_t pending; /* files to fetch or to drop */
	uint64_t plans;
};
struct prefetch_state prefetch_scheduler_state(const struct prefetch_scheduler *scheduler);
