/*
 * Runs the access history and the planner (predict/planner.h) on a thread of their own, since ranking a large
 * export would stall the event loop.
 *
 * Call these functions on the loop; the callbacks run there too. Requests collect in a batch, and the thread
 * works on one batch at a time. It shares only that batch with the loop, so there are no locks, and a flood
 * of requests costs one job. It reads the mirror through its own database connection.
 */
#pragma once

#include "client-proxy/hoard/hoard.h"
#include "client-proxy/hoard/prefetch_plan.h"
#include "predict/planner.h"

struct planner_thread;

/* One policy, loaded twice, because a predictor keeps state about the store that it fills. */
struct policies {
	struct policy *staging, *prefetch;
};
void policies_clear(struct policies *policies);

/* Loads the history and starts the thread. Returns 0, or an error with *why. Always takes `policies`. */
int planner_thread_new(const struct hoard_parts *parts, struct policies policies,
		       struct planner_thread **planner_thread, char **why);

/* Waits for the thread to end. No callback runs after this is called. */
void planner_thread_free(struct planner_thread *planner_thread);

/*
 * Sets the one receiver of the planner's moves, which it only borrows. For a full plan, `took` is the time
 * spent on it. For moves made in reaction to events, it is 0.
 */
void planner_thread_watch(struct planner_thread *planner_thread,
			  void (*moved)(void *context, const struct moves *moves, int64_t took),
			  void *context);

/* While `planning` is false, events are recorded in the history but cause no moves. */
void planner_thread_set_planning(struct planner_thread *planner_thread, bool planning);

/* While `prefetching` is false, the predictors that fill the laptop's cache see no events. */
void planner_thread_set_prefetching(struct planner_thread *planner_thread, bool prefetching);

/*
 * These four take ownership of their arguments. `names` are the roles that are on, ending in NULL, and
 * `roots` holds their paths as struct predict_root. `history` is another machine's, to merge into ours.
 */
void planner_thread_set_roles(struct planner_thread *planner_thread, char **names, GArray *roots);
void planner_thread_set_policy(struct planner_thread *planner_thread, struct policies policies);
void planner_thread_set_rules(struct planner_thread *planner_thread, struct path_rules *rules);
void planner_thread_merge(struct planner_thread *planner_thread, GBytes *history);

/* Reports an event on a file. Opens and misses are dropped if too many events are waiting. */
void planner_thread_notice(struct planner_thread *planner_thread, enum predict_event_kind kind, uint64_t ino,
			   uint64_t size, int pid);

/* Reports that an open was answered by a surrogate or the pump. It may be dropped as an open is. */
void planner_thread_fetched(struct planner_thread *planner_thread, uint64_t ino, uint64_t size);

/* Reports that the file has been staged, so that a guess is counted against the budget. */
void planner_thread_staged(struct planner_thread *planner_thread, uint64_t ino);

/* See planner_set_budget. It holds from the next batch on. */
void planner_thread_set_budget(struct planner_thread *planner_thread, uint64_t guesses, bool forced);

/* Reports that the file no longer exists. */
void planner_thread_forget(struct planner_thread *planner_thread, uint64_t ino);

/* Reports a changed directory entry, so the paths in the history must be resolved again. */
void planner_thread_names_changed(struct planner_thread *planner_thread);

/*
 * Asks for a plan that fills `room` bytes. If `only` is not NULL, just the files in it count as staged, and
 * the thread takes ownership of it. A process's opens normally reach the history only when it pauses
 * (predict/scans.h); `flush_opens` adds them at once.
 */
void planner_thread_plan(struct planner_thread *planner_thread, uint64_t room, struct idmap *only,
			 bool flush_opens);

/* Asks for a plan that fills `room` bytes of the laptop's cache. `planned` takes ownership of it. */
void planner_thread_plan_prefetch(struct planner_thread *planner_thread, uint64_t room,
				  void (*planned)(void *context, struct prefetch_plan *plan), void *context);

/*
 * Writes the history and the planner's state to disk, and calls `saved`, which borrows the history's bytes.
 * `flush_opens` is as above.
 */
void planner_thread_save(struct planner_thread *planner_thread, bool flush_opens,
			 void (*saved)(void *context, GBytes *history), void *context);

/* Runs `work` on the thread, and then `done` on the loop. It is for other long reads of the mirror. */
void planner_thread_run(struct planner_thread *planner_thread,
			void (*work)(void *context, const struct predict_catalogue *catalogue, struct db *db),
			task_fn done, void *context);
