/*
 * The thread that keeps the promises: it reports inotify's events, slowly rescans for what they miss, and
 * notices when volumes come and go.
 */
#pragma once

#include "pump/watch/tracker.h"

struct watcher;

/* `rescan` is the rest between two passes over the folders under promise. */
struct watcher *watcher_new(struct names *names, int64_t rescan);
void watcher_free(struct watcher *watcher);
