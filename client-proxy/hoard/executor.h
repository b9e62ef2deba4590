/* Carries the planner's moves out on the pool, a slice at a time, as fast as the pool takes them. */
#pragma once

#include "client-proxy/hoard/debounce.h"
#include "client-proxy/surrogates/placement.h"
#include "predict/planner.h"

struct feeder;

/* It passes over the files that `settle` holds, and calls `drained` when it has nothing left to offer. */
struct feeder *feeder_new(struct loop *loop, struct pool *pool, const struct settle *settle, task_fn drained,
			  void *context);
void feeder_free(struct feeder *feeder);

/* A plan replaces all that waits. The answer to an event goes ahead of it. */
void feeder_take(struct feeder *feeder, const struct moves *moves, bool is_plan);

/* Forgets the files that wait. */
void feeder_clear(struct feeder *feeder);

/* The pool may take files again. */
void feeder_resume(struct feeder *feeder);

/* The file cannot be staged as it is; or, now that it has changed, is worth another try. */
void feeder_bar(struct feeder *feeder, uint64_t ino, bool barred);

/* Notes from now on which files the pool takes or has already; feeder_placed returns a copy. */
void feeder_track(struct feeder *feeder, bool tracking);
struct idmap *feeder_placed(const struct feeder *feeder); /* NULL unless tracking */

/* What the pool has not been offered yet. */
struct backlog {
	uint64_t files, bytes;
};
struct backlog feeder_backlog(const struct feeder *feeder);
bool feeder_is_idle(const struct feeder *feeder);

/* A plan made now would count files as staged that are about to go. */
bool feeder_is_dropping(const struct feeder *feeder);
