/* What the planner's files share: planner.c keeps the plan, which planner_plan.c and planner_events.c fill.
 */
#pragma once

#include "predict/budget.h"
#include "predict/planner.h"
#include "predict/shares.h"
#include "predict/working_set.h"

enum {
	COST_UNIT = 512,	 /* bytes; all room and costs here are in this unit */
	VICTIMS_MAX = 32 * 1024, /* for each predictor, the files that an event can displace */
	OPENS_KEPT = 1024,
	/* A plan leaves this fraction of the budget for guesses after a miss, which are far likelier to hit.
	 */
	BUDGET_KEPT = 4,
};

/* A file that a predictor has offered. */
struct offered_file {
	struct move file;
	uint32_t cost;
	uint8_t owner; /* the predictor's index in the policy */
};

/* Where a file was when it was opened. It is scored if the open turns out to be a fetch. */
struct recent_open {
	uint64_t id;
	int64_t time;
	unsigned owner; /* 1 + the predictor's index, or 0 if the file was not planned */
	bool in_working_set;
};

/* See planner_portions.c. */
struct portions {
	struct portion_source source;
	struct idmap *staged;	    /* from the source, as of the last plan */
	struct idmap *reserved;	    /* the planned files whose cost is that of a portion */
	struct offered_file filler; /* its id is 0 if there is none */
	struct offered_file paid;   /* the last plan's filler, unless that has changed since */
	bool filler_has_changed;
};

struct planner {
	struct planner_host host;
	struct policy *policy;
	unsigned lru; /* its index in the policy, or PREDICTORS_MAX */
	struct predict_world world;

	struct idmap *costs, *owners; /* of the planned files; an owner is 1 + the predictor's index */
	uint64_t room, used, used_by[PREDICTORS_MAX];
	uint64_t open_room; /* what the predictors that insist have left */
	bool is_full, is_suspended;
	GQueue victims[PREDICTORS_MAX]; /* each predictor's lowest-ranked files, worst first */
	GHashTable *victims_by_id;

	struct working_set *working_set;
	bool must_recall; /* the working set is to be built again from the history */
	struct shares *shares;
	int64_t ghosts_collected; /* when a plan last filled the ghost lists */
	struct recent_open opens[OPENS_KEPT];
	/* The cost that plans may still stage for `lru`. It grows by 1.5 times what plain LRU would stage. */
	int64_t allowance;

	struct budget budget;
	uint64_t guess_limit;
	bool is_forced;
	struct idmap *pending; /* the size of each guess that is planned and not staged yet, in COST_UNIT */
	uint64_t pending_total;

	struct portions portions;
};

static inline const struct predictor *planner_predictor(const struct planner *planner, unsigned index)
{
	return policy_predictor(planner->policy, index);
}

/* Whether what the predictor offers is a guess: it is neither the user's wish nor a file that was used. */
bool planner_is_guessing(const struct planner *planner, unsigned index);

/* The room that the predictor has earned or reserved. */
uint64_t planner_share(const struct planner *planner, unsigned index);

/* A cost as a part of the room, for shares.h. */
double planner_part(const struct planner *planner, uint32_t cost);

/* Fills in `candidate`, unless the file cannot be staged at all. `staged_cost` is 0 if it is not staged. */
bool planner_appraise(const struct planner *planner, const struct predict_file *file, uint32_t staged_cost,
		      unsigned owner, struct offered_file *candidate);

/* The bytes that may be guessed in a day, and how many of them are neither staged nor planned. */
uint64_t planner_guess_limit(const struct planner *planner);
uint64_t planner_guesses_left(const struct planner *planner);

/* Adds the file to the plan, and unless it `is_staged`, to `moves`. */
void planner_admit(struct planner *planner, const struct offered_file *candidate, bool is_staged,
		   struct moves *moves);

/* Takes the file out of the plan. Returns whether it was there. */
bool planner_release(struct planner *planner, uint64_t id);

/* Gives a planned file to `owner`, as the first of its files to be displaced or the last. */
void planner_requeue(struct planner *planner, uint64_t id, unsigned owner, bool goes_first);

void planner_clear_victims(struct planner *planner);

/*
 * A plan calls these in turn: at its start, for each file that does not fit, once the predictors that insist
 * have had their turn, and when every whole file is planned.
 */
void portions_begin(struct planner *planner);
void portions_note_misfit(struct planner *planner, const struct predict_file *file, unsigned owner);
void portions_reserve(struct planner *planner);
void portions_finish(struct planner *planner, const struct idmap *staged, struct moves *moves);

bool portions_include(const struct planner *planner, uint64_t id);

/* Call after an event. Shrinks the filler to the room that is left. */
void portions_give_way(struct planner *planner, struct moves *moves);
void portions_forget(struct planner *planner, uint64_t id);

/* The id of the file at this link of a queue in `victims`. */
static inline uint64_t victim_id(const GList *link)
{
	return *(const uint64_t *)link->data;
}
