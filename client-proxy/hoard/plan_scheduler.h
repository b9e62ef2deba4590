/* Decides when to plan: follows the mirror, the pool and the link, and keeps planning's cost in check. */
#pragma once

#include "client-proxy/hoard/executor.h"
#include "client-proxy/hoard/history_sync.h"
#include "client-proxy/hoard/statistics.h"

struct plan_scheduler;

struct plan_scheduler *plan_scheduler_new(const struct hoard_parts *parts,
					  struct planner_thread *planner_thread, struct history_sync *sync,
					  struct statistics *statistics);

/* After plan_scheduler_stop it heeds nothing more. */
void plan_scheduler_stop(struct plan_scheduler *scheduler);
void plan_scheduler_free(struct plan_scheduler *scheduler);

/* The roles, the policy or the path rules have changed. */
void plan_scheduler_replan(struct plan_scheduler *scheduler);

/* Some other setting may have changed. */
void plan_scheduler_review(struct plan_scheduler *scheduler);

/* A read had to go to the pump. */
void plan_scheduler_missed(struct plan_scheduler *scheduler, uint64_t ino, uint64_t size);

/* From `insist` to `relent`, staging goes on whatever the rules say, and changed files do not wait. */
void plan_scheduler_force(struct plan_scheduler *scheduler, bool has_target);
void plan_scheduler_unforce(struct plan_scheduler *scheduler);

/* Call it often while insisting: nothing announces that the export has been listed. */
void plan_scheduler_poll(struct plan_scheduler *scheduler);

struct plan_state {
	bool is_active;	  /* staging is on, and there is a link and a surrogate */
	bool is_planning; /* more may soon be pending */
	bool is_finished; /* a plan of the whole export is staged, as far as it can be */
	bool is_full;
	bool is_stuck;		/* plan after plan has staged nothing, for faults that should pass */
	struct backlog pending; /* planned, and not yet staged */
	uint64_t staged_bytes;	/* since the mount began */
	uint64_t refused;	/* files that could not be staged, since plan_scheduler_force */
	uint64_t plans;
};
struct plan_state plan_scheduler_state(const struct plan_scheduler *scheduler);
