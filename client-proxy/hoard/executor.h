/*
 * Sends the planner's stage and unstage decisions ("moves") to the pool of surrogates.
 *
 * Moves wait in three queues, served in this order: files to unstage, urgent files, planned files. The
 * executor handles a few in each turn of the event loop, and pauses when the pool takes no more.
 */
#pragma once

#include "client-proxy/hoard/debounce.h"
#include "client-proxy/surrogates/placement.h"
#include "predict/planner.h"

struct executor;

/* Files that `debounce` holds are skipped. `drained` is called whenever the queues become empty. */
struct executor *executor_new(struct loop *loop, struct pool *pool, const struct debounce *debounce,
			      task_fn drained, void *context);
void executor_free(struct executor *executor);

/*
 * Queues a copy of `moves`. A full plan (`is_plan`) replaces the files that wait to be staged. Other moves
 * are the planner's reaction to an event, such as a miss, and are urgent. Portions shrink at once, and grow
 * after the whole files. With `is_forced` they follow the latest reads.
 */
void executor_take(struct executor *executor, const struct moves *moves, bool is_plan, bool is_forced);

/* Forgets the files that wait to be staged. Those that wait to be unstaged stay queued. */
void executor_clear(struct executor *executor);

/* Call when the pool may accept files again. */
void executor_resume(struct executor *executor);

/* Skips a file that cannot be staged. Call it with false when the file changes, to try it again. */
void executor_exclude(struct executor *executor, uint64_t ino, bool excluded);

/* Starts or stops recording the files that the pool accepts or already has. Clears the record. */
void executor_track(struct executor *executor, bool tracking);
struct idmap *executor_placed(const struct executor *executor); /* a copy to free; NULL unless tracking */

/* The planned files that have not been offered to the pool yet. */
struct backlog {
	uint64_t files, bytes;
};
struct backlog executor_backlog(const struct executor *executor);

/* Whether all three queues are empty. */
bool executor_is_idle(const struct executor *executor);

/* Whether files wait to be unstaged. A plan made now would wrongly count them as staged. */
bool executor_is_dropping(const struct executor *executor);
