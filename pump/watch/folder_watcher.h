/*
 * The thread that keeps the promises: it reports inotify's events, slowly rescans for what they miss, and
 * notices when volumes come and go.
 */
#pragma once

#include "pump/watch/tracker.h"

struct folder_watcher;

/* `rescan` is the rest between two passes over the folders under promise. */
struct folder_watcher *folder_watcher_new(struct tracker *tracker, int64_t rescan);
void folder_watcher_free(struct folder_watcher *watcher);
