/*
 * The watcher thread, which finds changes that other programs make in the export. It turns inotify events
 * into callbacks, slowly rescans watched folders for changes that inotify misses, and notices when volumes
 * come and go.
 */
#pragma once

#include "pump/watch/tracker.h"

struct folder_watcher;

/* Starts the thread. `rescan` is the pause between two passes over the watched folders. */
struct folder_watcher *folder_watcher_new(struct tracker *tracker, int64_t rescan);

/*
 * Issues the callbacks for every change that inotify has seen so far. Call it from any thread but the loop's,
 * without the tracker lock.
 */
void folder_watcher_catch_up(struct folder_watcher *watcher);

/* Stops the thread, and waits for it. */
void folder_watcher_free(struct folder_watcher *watcher);
