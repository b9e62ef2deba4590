/*
 * Turns a policy's rankings into moves: which files to stage, and which to unstage.
 *
 * A plan ranks everything again, and takes time in proportion to the room. Between plans, each event is
 * answered cheaply, by displacing the lowest-ranked files. Three things keep guesses from doing harm: the
 * working set (working_set.h), the room that each predictor has earned (shares.h) and a daily budget.
 *
 * A planner fills one store, and shares no state with another. Several may read one history and catalogue,
 * each with a policy of its own. Use it from one thread at a time. It blocks only as the catalogue does.
 */
#pragma once

#include "predict/idmap.h"
#include "predict/policy.h"

enum { MOVES_MAX = 64 * 1024 }; /* files that one plan lists for staging; the next plan lists more */

struct move {
	uint64_t id, size;
};

/* Stage only so much of a file that does not fit whole. A `cost` of 0 says that it now fits. */
struct portion_move {
	uint64_t id, cost;
};

/* How soon a new plan would do better than the answers to events have. */
enum staleness { PLAN_FRESH, PLAN_AGEING, PLAN_STALE };

struct moves {
	GArray *stage;	  /* of struct move, best first */
	GArray *drop;	  /* of uint64_t; these go first */
	GArray *portions; /* of struct portion_move; one that shrinks makes room for `stage` */
	uint64_t unlisted_files, unlisted_bytes; /* past MOVES_MAX */
	bool is_full;				 /* some file was left out for want of room */
	bool is_over_budget;			 /* some guess was left out until the budget allows it */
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

/* What a host that can stage part of a file must tell. Both functions get the host's `context`. */
typedef void (*portion_visit)(void *context, uint64_t id, uint64_t cost);
struct portion_source {
	/* The files that have been given a portion, with the cost of what is staged and current. */
	void (*each_staged)(void *host, portion_visit visit, void *context);
	/* The files of which parts were read lately, latest first, with the cost of those parts. */
	void (*each_in_use)(void *host, portion_visit visit, void *context);
};

/* Without this call, a file that does not fit is left out. */
void planner_allow_portions(struct planner *planner, const struct portion_source *source);

/* Borrows `roots`, highest priority first, until the next call. */
void planner_set_roots(struct planner *planner, const struct predict_root *roots, size_t count);

/*
 * Limits the bytes staged on a guess in any 24 hours. The default, GUESSES_AS_ROOM, is the plan's room. While
 * `is_forced`, guesses are neither limited nor counted.
 */
#define GUESSES_AS_ROOM UINT64_MAX
void planner_set_budget(struct planner *planner, uint64_t bytes_a_day, bool is_forced);

/* A cost in bytes as the value that stands for it in `staged`. */
uint32_t planner_cost_value(uint64_t cost);

/* Fills `room` in rank order. `staged` has the real cost of each file that is staged now. */
void planner_plan(struct planner *planner, uint64_t room, const struct idmap *staged, int64_t now,
		  struct moves *moves);

/* Shows the event to every predictor, and adds to `moves`. Before the first plan there are none. */
void planner_notice(struct planner *planner, const struct predict_event *event, int64_t now,
		    struct moves *moves);

/* The file of this PREDICT_OPENED was not in the laptop's cache. Call it before any PREDICT_MISSED. */
void planner_fetched(struct planner *planner, const struct predict_event *event, int64_t now,
		     struct moves *moves);

/* The file has been staged. If it was a guess, it now counts against the budget for a day. */
void planner_staged(struct planner *planner, uint64_t id, int64_t now);

/* Answers no event until the next plan, which is about to be made. Predictors still see them. */
void planner_suspend(struct planner *planner);

/* The file no longer exists. */
void planner_forget(struct planner *planner, uint64_t id, struct moves *moves);

/* What the planner has learnt, and the budget spent. It names files by id, so it is for this machine alone.
 */
GBytes *planner_export(const struct planner *planner);

/* Call it before the first plan. Returns -EINVAL for damaged or unknown data, of which it keeps nothing. */
int planner_import(struct planner *planner, const void *data, size_t size);
