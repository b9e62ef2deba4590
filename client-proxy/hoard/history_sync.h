/* Saves the history now and then, leaves a copy with the pump, and fetches those of other machines. */
#pragma once

#include "client-proxy/hoard/planner_thread.h"

struct history_sync;

struct history_sync *history_sync_new(struct loop *loop, struct link *link,
				      struct planner_thread *planner_thread);
void history_sync_free(struct history_sync *sync);

/* `fetched` is called whenever a fetch ends, well or badly. */
void history_sync_watch(struct history_sync *sync, task_fn fetched, void *context);

/* This happens by itself whenever the link comes up, and every hour. */
void history_sync_fetch(struct history_sync *sync);
bool history_sync_is_fetching(const struct history_sync *sync);

/* A file was opened. */
void history_sync_touch(struct history_sync *sync);

/* Saves and sends for the last time. `done` follows within a few seconds, whatever the link does. */
void history_sync_finish(struct history_sync *sync, task_fn done, void *context);
