/*
 * Compares what predict/cache_planner.h chooses with what the cache holds, and lists the files to drop and to
 * fetch. It runs on the planner thread, and only reads the database.
 */
#pragma once

#include "client-proxy/metadata/file_index.h"
#include "client-proxy/settings/settings.h"
#include "predict/cache_planner.h"

struct prefetch_item {
	uint64_t ino;
	uint32_t place; /* in the plan */
	bool in_role;
};

struct prefetch_plan {
	GArray *drop;	/* of uint64_t: files whose speculative chunks must make way first */
	GArray *fetch;	/* of struct prefetch_item, best first */
	bool is_ageing; /* some opens have not reached the history yet */
	int64_t took;
};

/* All borrowed. */
struct prefetch_sources {
	struct db *db;
	struct file_index *index;
	const struct predict_history *history;
	const struct policy *policy;
	const GArray *roots;
	const struct path_rules *rules;
};

/* `room` is what speculative chunks may take in all. */
struct prefetch_plan *prefetch_plan_make(const struct prefetch_sources *sources, uint64_t room);
void prefetch_plan_free(struct prefetch_plan *plan);
