/* Carries the planner's moves out on the pool, a slice at a time, as fast as the pool takes them. */
#pragma once

#include "client-proxy/hoard/debounce.h"
#include "client-proxy/surrogates/placement.h"
#include "predict/planner.h"

struct executor;

/* It passes over the files that `debounce` holds, and calls `drained` when it has nothing left to offer. */
struct executor *executor_new(struct loop *loop, struct pool *pool, const struct debounce *debounce,
			      task_fn drained, void *context);
void executor_free(struct executor *executor);

/* A plan replaces all that waits. The answer to an event goes ahead of it. */
void executor_take(struct executor *executor, const struct moves *moves, bool is_plan);

/* Forgets the files that wait. */
void executor_clear(struct executor *executor);

/* The pool may take files again. */
void executor_resume(struct executor *executor);

/* The file cannot be staged as it is; or, now that it has changed, is worth another try. */
void executor_exclude(struct executor *executor, uint64_t ino, bool excluded);

/* Notes from now on which files the pool takes or has already; executor_placed returns a copy. */
void executor_track(struct executor *executor, bool tracking);
struct idmap *executor_placed(const struct executor *executor); /* NULL unless tracking */

/* What the pool has not been offered yet. */
struct backlog {
	uint64_t files, bytes;
};
struct backlog executor_backlog(const struct executor *executor);
bool executor_is_idle(const struct executor *executor);

/* A plan made now would count files as staged that are about to go. */
bool executor_is_dropping(const struct executor *executor);
