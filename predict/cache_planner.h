/*
 * Chooses the files to fetch into the laptop's own cache before they are read.
 *
 * What an insisting predictor offers comes first, in its order. Other files follow by the waiting that they
 * are expected to save for each byte. A small file costs a round trip just as a large one does, so this
 * favours small files that rank high with an early predictor.
 *
 * Use it from one thread at a time. It blocks only as the catalogue does.
 */
#pragma once

#include "predict/idmap.h"
#include "predict/policy.h"

struct cache_planner_host {
	const struct predict_catalogue *catalogue;
	const struct predict_history *history;
	/* The room that the file needs, or 0 to pass it over. *is_held says that some of it is there already.
	 */
	uint64_t (*cost)(void *context, const struct predict_file *file, bool *is_held);
	bool (*forbids)(void *context, uint64_t id); /* may be slow, so it is asked about fewer files */
	void *context;
};

struct cache_choice {
	uint64_t id, cost;
	float value;
	bool insisted;
};

/* Shows an event to the predictors. What they offer in reply is left to the next plan. */
void cache_planner_notice(const struct policy *policy, const struct predict_catalogue *catalogue,
			  const struct predict_history *history, const struct predict_event *event,
			  int64_t now);

/* Fills `room`. `roots` holds struct predict_root. Returns an array of struct cache_choice, best first. */
GArray *cache_planner_plan(const struct cache_planner_host *host, const struct policy *policy,
			   const GArray *roots, uint64_t room, int64_t now);
