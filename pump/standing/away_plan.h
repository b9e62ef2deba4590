/*
 * Decides what one lease of an absent device should hold. The pump lacks the device's history, so it keeps
 * what the device chose, and adds only what `hoard` and `recent` would. docs/internals/standing-orders.md
 * gives the ranks. It reads the order's database, and changes nothing.
 */
#pragma once

#include "pump/standing/survey.h"

/* A file to bring up to date. */
struct away_job {
	const struct surveyed_file *source; /* borrowed from the survey */
	uint64_t file;			    /* as in struct part_record */
	bool held_parts_only;
	bool is_guess; /* it counts against staging.guesses */
};

/* Room that a file has to give up, from its end. */
struct away_eviction {
	uint64_t file, cost;
};

struct away_plan {
	GArray *jobs;	   /* struct away_job, best first */
	GArray *evictions; /* struct away_eviction */
	bool is_full;	   /* a file was left out for want of room */
	int64_t quiet_at;  /* the wall time when the first file that is still changing may be staged, or 0 */
};

void away_plan_make(const struct order_store *store, const struct standing_lease *lease, uint64_t quota,
		    const struct survey *survey, struct away_plan *plan);
void away_plan_clear(struct away_plan *plan);
