/*
 * What the watcher, the lister and the appliers share: the names lock, and what it guards.
 *
 * Whoever looks at the export, or changes it, posts the outcome to the loop before letting go of the
 * lock. So attributes reach a client in the order in which they held. All below tracker_unlock needs the
 * lock.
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

/* First come, first served, so that a busy applier cannot hold up news. Unlocking posts what was told. */
void tracker_lock(struct tracker *tracker);
void tracker_unlock(struct tracker *tracker);

/* Adds news for everybody. */
void tracker_notify(struct tracker *tracker, const struct callback *callback);
void tracker_notify_others(struct tracker *tracker, uint64_t device,
			   const struct callback *callback); /* than `device` */
void tracker_flush(struct tracker *tracker);		     /* what was told so far, without unlocking */

/* Tells `device` what its change left behind, and remembers that those versions are our own work. */
void tracker_notify_result(struct tracker *tracker, uint64_t device, enum callback_kind kind,
			   const struct result *result);

/* Whether the write that inotify reported at this position, and that left this version, was ours. */
bool tracker_is_own_write(const struct tracker *tracker, uint64_t version, uint64_t event_position);

/* Ends the promise for a folder, and forgets it. */
void tracker_end_promise(struct tracker *tracker, struct folder *folder);

/* Like export_open_folder, and ends every promise if the export or a mount in it has come or gone. */
int tracker_open_folder(struct tracker *tracker, const char *path, struct inode_info *inode);

/* Opens the known folder `id` where it should be, or fails with -ESTALE. Sets *path either way. */
int tracker_reopen_folder(struct tracker *tracker, uint64_t id, struct inode_info *inode, char **path);

/*
 * Puts the open folder under promise. The folders above it are watched too, to follow their renames;
 * a `parent` other than 0 is the id of one that has been dealt with.
 */
struct folder *tracker_promise(struct tracker *tracker, int fd, const struct inode_info *inode,
			       uint64_t parent, const char *path);

/* While a file is being stored with the lock let go, it is shown as it was before. `attr` is borrowed. */
void tracker_mask(struct tracker *tracker, const struct attr *attr);
void tracker_unmask(struct tracker *tracker, const struct attr *attr);
const struct attr *tracker_masked_attr(const struct tracker *tracker, uint64_t id); /* or NULL */
