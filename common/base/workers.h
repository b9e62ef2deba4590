/* A thread pool for work that would block an event loop, such as disk I/O, hashing and name resolution. */
#pragma once

#include "common/base/loop.h"

struct workers;

/* With one thread, jobs run in the order given. */
struct workers *workers_new(struct loop *loop, unsigned threads);

/* Runs `work` on a worker, then `done` on the loop. Either may be NULL. Safe from any thread. */
void workers_run(struct workers *workers, task_fn work, task_fn done, void *context);

/* Waits for all work given so far. Its `done` calls are posted: loop_drain runs them. */
void workers_free(struct workers *workers);
