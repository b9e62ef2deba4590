/*
 * The thread on which the history and the planner live, as the loop sees it.
 *
 * Requests gather in an order, and one order is worked on at a time. So the thread shares nothing with
 * the loop but the order in hand, and a flood of requests costs one job.
 */
#pragma once

#include "client-proxy/hoard/hoard.h"
#include "predict/planner.h"

struct planner_thread;

/* Loads the history. Takes the policy, even if it fails with *why. */
int planner_thread_new(const struct hoard_parts *parts, struct policy *policy,
		       struct planner_thread **planner_thread, char **why);

/* Waits for the thread. No callback runs any more. */
void planner_thread_free(struct planner_thread *planner_thread);

/* `moved` gets each plan, with the time that it took, and with 0 each answer to events. */
void planner_thread_watch(struct planner_thread *planner_thread,
			  void (*moved)(void *context, const struct moves *moves, int64_t took),
			  void *context);

/* While this is false, events reach only the history. */
void planner_thread_set_planning(struct planner_thread *planner_thread, bool planning);

/* These take what they are given. `roots` holds struct predict_root, and `names` ends in NULL. */
void planner_thread_set_roles(struct planner_thread *planner_thread, char **names, GArray *roots);
void planner_thread_set_policy(struct planner_thread *planner_thread, struct policy *policy);
void planner_thread_set_rules(struct planner_thread *planner_thread, struct path_rules *rules);
void planner_thread_merge(struct planner_thread *planner_thread, GBytes *history);

void planner_thread_notice(struct planner_thread *planner_thread, enum predict_event_kind kind, uint64_t ino,
			   uint64_t size, int pid);
void planner_thread_forget(struct planner_thread *planner_thread, uint64_t ino);
void planner_thread_names_changed(struct planner_thread *planner_thread);

/*
 * Asks for one plan. If `only` is not NULL, it is taken, and no other file counts as staged. With
 * `flush_opens`, opens count even if their process has not paused yet.
 */
void planner_thread_plan(struct planner_thread *planner_thread, uint64_t room, struct idmap *only,
			 bool flush_opens);

/* Writes the history to disk, with `flush_opens` as above, and lends it to `saved`. */
void planner_thread_save(struct planner_thread *planner_thread, bool flush_opens,
			 void (*saved)(void *context, GBytes *history), void *context);

/* Runs other work that reads the whole mirror on the same thread, and then `done` on the loop. */
void planner_thread_run(struct planner_thread *planner_thread,
			void (*work)(void *context, const struct predict_catalogue *catalogue, struct db *db),
			task_fn done, void *context);
