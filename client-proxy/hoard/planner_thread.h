/*
 * The thread on which the history and the planner live, as the loop sees it.
 *
 * Requests gather in an order, and one order is worked on at a time. So the thread shares nothing with
 * the loop but the order in hand, and a flood of requests costs one job.
 */
#pragma once

#include "client-proxy/hoard/staging.h"
#include "predict/planner.h"

struct ranker;

/* Loads the history. Takes the policy, even if it fails with *why. */
int ranker_new(const struct staging_parts *parts, struct policy *policy, struct ranker **ranker, char **why);

/* Waits for the thread. No callback runs any more. */
void ranker_free(struct ranker *ranker);

/* `moved` gets each plan, with the time that it took, and with 0 each answer to events. */
void ranker_watch(struct ranker *ranker,
		  void (*moved)(void *context, const struct moves *moves, int64_t took), void *context);

/* While this is false, events reach only the history. */
void ranker_set_planning(struct ranker *ranker, bool planning);

/* These take what they are given. `roots` holds struct predict_root, and `names` ends in NULL. */
void ranker_set_roles(struct ranker *ranker, char **names, GArray *roots);
void ranker_set_policy(struct ranker *ranker, struct policy *policy);
void ranker_set_rules(struct ranker *ranker, struct path_rules *rules);
void ranker_merge(struct ranker *ranker, GBytes *history);

void ranker_notice(struct ranker *ranker, enum predict_event_kind kind, uint64_t ino, uint64_t size, int pid);
void ranker_forget(struct ranker *ranker, uint64_t ino);
void ranker_names_changed(struct ranker *ranker);

/*
 * Asks for one plan. If `only` is not NULL, it is taken, and no other file counts as staged. With
 * `thorough`, opens count even if their process has not paused yet.
 */
void ranker_plan(struct ranker *ranker, uint64_t room, struct idmap *only, bool thorough);

/* Writes the history to disk, with `thorough` as above, and lends it to `saved`. */
void ranker_save(struct ranker *ranker, bool thorough, void (*saved)(void *context, GBytes *history),
		 void *context);

/* Runs other work that reads the whole mirror on the same thread, and then `done` on the loop. */
void ranker_lend(struct ranker *ranker,
		 void (*work)(void *context, const struct predict_catalogue *catalogue, struct db *db),
		 task_fn done, void *context);
