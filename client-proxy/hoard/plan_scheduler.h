/* Decides when to plan: follows the mirror, the pool and the link, and keeps planning's cost in check. */
#pragma once

#include "client-proxy/hoard/executor.h"
#include "client-proxy/hoard/history_sync.h"
#include "client-proxy/hoard/statistics.h"

struct plans;

struct plans *plans_new(const struct staging_parts *parts, struct planner_thread *planner_thread,
			struct history_sync *sync, struct statistics *statistics);

/* After plans_stop it heeds nothing more. */
void plans_stop(struct plans *plans);
void plans_free(struct plans *plans);

/* The roles, the policy or the path rules have changed. */
void plans_replan(struct plans *plans);

/* Some other setting may have changed. */
void plans_review(struct plans *plans);

/* A read had to go to the pump. */
void plans_missed(struct plans *plans, uint64_t ino, uint64_t size);

/* From `insist` to `relent`, staging goes on whatever the rules say, and changed files do not wait. */
void plans_insist(struct plans *plans, bool aimed);
void plans_relent(struct plans *plans);

/* Call it often while insisting: nothing announces that the export has been listed. */
void plans_urge(struct plans *plans);

struct plan_state {
	bool is_active;	  /* staging is on, and there is a link and a surrogate */
	bool is_planning; /* more may soon be pending */
	bool is_finished; /* a plan of the whole export is staged, as far as it can be */
	bool is_full;
	bool is_stuck;		/* plan after plan has staged nothing, for faults that should pass */
	struct backlog pending; /* planned, and not yet staged */
	uint64_t staged_bytes;	/* since the mount began */
	uint64_t refused;	/* files that could not be staged, since plans_insist */
	uint64_t plans;
};
struct plan_state plans_state(const struct plans *plans);
