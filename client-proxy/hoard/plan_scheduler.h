/*
 * Decides when to make a new staging plan.
 *
 * It watches the mirror, the pool and the link, asks the planner thread for a plan when they change, and
 * passes the result to the executor. Plans are spaced by how long the last one took, to bound the CPU time
 * that they use. Runs on the event loop, and never blocks.
 */
#pragma once

#include "client-proxy/hoard/executor.h"
#include "client-proxy/hoard/history_sync.h"
#include "client-proxy/hoard/statistics.h"

struct plan_scheduler;

struct plan_scheduler *plan_scheduler_new(const struct hoard_parts *parts,
					  struct planner_thread *planner_thread, struct history_sync *sync,
					  struct statistics *statistics);

/* After this it ignores all events, and asks for no more plans. */
void plan_scheduler_stop(struct plan_scheduler *scheduler);
void plan_scheduler_free(struct plan_scheduler *scheduler);

/* Asks for a plan at once. Call it when the roles, the policy or the path rules have changed. */
void plan_scheduler_replan(struct plan_scheduler *scheduler);

/* Checks again whether staging should be active. Call it when any other setting may have changed. */
void plan_scheduler_review(struct plan_scheduler *scheduler);

/* Call when placement_note_read has recorded a part of the file. */
void plan_scheduler_part_used(struct plan_scheduler *scheduler, uint64_t ino);

/*
 * For the `stage` command. Until plan_scheduler_unforce, staging runs even if a rule has paused it,
 * guesses have no budget, and changed files skip the debounce. `has_target` says that placement_set_target
 * has chosen one surrogate.
 */
void plan_scheduler_force(struct plan_scheduler *scheduler, bool has_target);
void plan_scheduler_unforce(struct plan_scheduler *scheduler);

/* Call it often while staging is forced, since no event says that the whole export has been listed. */
void plan_scheduler_poll(struct plan_scheduler *scheduler);

struct plan_state {
	bool is_active;	  /* staging is on, and there is a link and a surrogate */
	bool is_planning; /* a plan is running or due, so `pending` may grow */
	bool is_finished; /* a plan of the whole export is staged, as far as it can be */
	bool is_full;
	bool has_planned_target; /* and has passed that plan to placement_leave_to_pump */
	bool is_stuck;		 /* many plans in a row have staged nothing, because of transient errors */
	struct backlog pending;	 /* planned, and not yet staged */
	uint64_t staged_bytes;	 /* since the mount began */
	uint64_t refused;	 /* files that could not be staged, since plan_scheduler_force */
	uint64_t plans;
};
struct plan_state plan_scheduler_state(const struct plan_scheduler *scheduler);
