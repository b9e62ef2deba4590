/*
 * Tracks the folders that clients have cached, and issues the callbacks that keep those caches valid. Listing
 * a watched folder gives the client a promise, as in AFS: it gets a callback for every change in that folder,
 * until CALLBACK_LAPSED ends the promise.
 *
 * The watcher, the lister and the appliers share one tracker, and its lock puts their work in one order. A
 * thread that examines or changes the export posts the outcome to the loop before it unlocks. Attributes
 * therefore reach a client in the order in which they were true.
 *
 * The lock is held during disk I/O, so the loop never takes it. Every function declared after tracker_unlock
 * needs it.
 */
#pragma once

#include "pump/watch/callback_ring.h"
#include "pump/watch/folders.h"

struct tracker;

/* `away` is posted to the loop when the export is found to be gone. */
struct tracker *tracker_new(struct loop *loop, struct export *export, struct callback_ring *ring,
			    unsigned watches_max, task_fn away, void *context);
void tracker_free(struct tracker *tracker);
struct export *tracker_export(const struct tracker *tracker);
struct folders *tracker_folders(const struct tracker *tracker);

/*
 * The lock is first come, first served, so that a busy applier cannot delay callbacks. Unlocking flushes the
 * queued callbacks.
 */
void tracker_lock(struct tracker *tracker);
void tracker_unlock(struct tracker *tracker);

/* Queues a callback for every device. */
void tracker_notify(struct tracker *tracker, const struct callback *callback);

/* Posts a callback for every device except `device`. */
void tracker_notify_others(struct tracker *tracker, uint64_t device, const struct callback *callback);

/* Posts the queued callbacks to the ring, without unlocking. */
void tracker_flush(struct tracker *tracker);

/* Sends `device` the result of its change, and records the resulting versions as the pump's own writes. */
void tracker_notify_result(struct tracker *tracker, uint64_t device, enum callback_kind kind,
			   const struct result *result);

/* Whether the pump itself made the write that inotify reported at this position, and that left `version`. */
bool tracker_is_own_write(const struct tracker *tracker, uint64_t version, uint64_t event_position);

/* Ends the promise for a folder, and frees `folder`. */
void tracker_end_promise(struct tracker *tracker, struct folder *folder);

/* Like export_open_folder. Also ends every promise if the export, or a mount in it, has come or gone. */
int tracker_open_folder(struct tracker *tracker, const char *path, struct inode_info *inode);

/*
 * Opens the tracked folder `id` at its last known path, or fails with -ESTALE. Sets *path either way, and the
 * caller frees it.
 */
int tracker_reopen_folder(struct tracker *tracker, uint64_t id, struct inode_info *inode, char **path);

/*
 * Starts to track the open folder. Its ancestors are watched too, to follow their renames. Pass the parent's
 * id if that is already tracked, and otherwise 0.
 */
struct folder *tracker_promise(struct tracker *tracker, int fd, const struct inode_info *inode,
			       uint64_t parent, const char *path);

/*
 * A large write runs without the lock. Masking the file meanwhile makes listings and callbacks show `attr`,
 * its state before the write. `attr` is borrowed until tracker_unmask.
 */
void tracker_mask(struct tracker *tracker, const struct attr *attr);
void tracker_unmask(struct tracker *tracker, const struct attr *attr);
const struct attr *tracker_masked_attr(const struct tracker *tracker, uint64_t id); /* or NULL */
