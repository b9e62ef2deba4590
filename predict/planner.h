/*
 * Turns a policy's rankings into moves: which files to stage, and which to unstage.
 *
 * A plan ranks afresh, and costs in proportion to the room. Between plans, each event is answered at
 * the cost of that event alone, by giving up the tail of the plan. It serves one thread at a time.
 */
#pragma once

#include "predict/idmap.h"
#include "predict/policy.h"

enum { MOVES_MAX = 64 * 1024 }; /* files that one plan lists for staging; the next plan lists more */

struct move {
	uint64_t id, size;
};

/* How soon a new plan would do better than the answers to events have. */
enum staleness { PLAN_FRESH, PLAN_AGEING, PLAN_STALE };

struct moves {
	GArray *stage;				 /* of struct move, best first */
	GArray *drop;				 /* of uint64_t; these go first */
	uint64_t unlisted_files, unlisted_bytes; /* past MOVES_MAX */
	bool is_full;				 /* some file was left out for want of room */
	enum staleness staleness;
};

struct moves *moves_new(void);
void moves_free(struct moves *moves);

struct planner_host {
	const struct predict_catalogue *catalogue;
	const struct predict_history *history;
	uint64_t (*estimate)(void *context, const struct predict_file *file); /* the room that it may need */
	bool (*forbids)(void *context, uint64_t id);			      /* may be NULL */
	void *context;
};

struct planner;

/* Takes the policy. */
struct planner *planner_new(const struct planner_host *host, struct policy *policy);
void planner_free(struct planner *planner);
void planner_set_policy(struct planner *planner, struct policy *policy);

/* Borrows `roots`, highest priority first, until the next call. */
void planner_set_roots(struct planner *planner, const struct predict_root *roots, size_t count);

/* A cost in bytes as the value that stands for it in `staged`. */
uint32_t planner_cost_value(uint64_t cost);

/* Fills `room` in rank order. `staged` has the real cost of each file that is staged now. */
void planner_plan(struct planner *planner, uint64_t room, const struct idmap *staged, int64_t now,
		  struct moves *moves);

/* Shows the event to every predictor, and adds to `moves`. Before the first plan there are none. */
void planner_notice(struct planner *planner, const struct predict_event *event, int64_t now,
		    struct moves *moves);

/* Answers no event until the next plan, which is about to be made. Predictors still see them. */
void planner_suspend(struct planner *planner);

/* The file no longer exists. */
void planner_forget(struct planner *planner, uint64_t id, struct moves *moves);
