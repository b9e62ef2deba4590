/*
 * Keeps the history of file accesses on disk, and shares it between the user's machines.
 *
 * It saves the history periodically and sends a copy to the pump. It also fetches the copies that other
 * machines left there, for the planner thread to merge. Runs on the event loop, and never blocks.
 */
#pragma once

#include "client-proxy/hoard/planner_thread.h"

struct history_sync;

struct history_sync *history_sync_new(struct loop *loop, struct link *link,
				      struct planner_thread *planner_thread);
void history_sync_free(struct history_sync *sync);

/* Sets the one callback that runs whenever a fetch ends, even in failure. */
void history_sync_watch(struct history_sync *sync, task_fn fetched, void *context);

/* Fetches the other machines' histories now. That also happens when the link comes up, and hourly. */
void history_sync_fetch(struct history_sync *sync);
bool history_sync_is_fetching(const struct history_sync *sync);

/* Call when a file is opened. Schedules a save. */
void history_sync_touch(struct history_sync *sync);

/* Saves and sends for the last time. `done` is called within a few seconds, even if the link hangs. */
void history_sync_finish(struct history_sync *sync, task_fn done, void *context);
