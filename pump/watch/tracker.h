/*
 * What the watcher, the lister and the appliers share: the names lock, and what it guards.
 *
 * Whoever looks at the export, or changes it, posts the outcome to the loop before letting go of the
 * lock. So attributes reach a client in the order in which they held. All below names_unlock needs the lock.
 */
#pragma once

#include "pump/watch/callback_ring.h"
#include "pump/watch/folders.h"

struct names;

/* `away` is posted to the loop when the export is found to be gone. */
struct names *names_new(struct loop *loop, struct export *export, struct callback_ring *ring,
			unsigned watches_max, task_fn away, void *context);
void names_free(struct names *names);
struct export *names_export(const struct names *names);
struct folders *names_folders(const struct names *names);

/* First come, first served, so that a busy applier cannot hold up news. Unlocking posts what was told. */
void names_lock(struct names *names);
void names_unlock(struct names *names);

/* Adds news for everybody. */
void names_tell(struct names *names, const struct callback *callback);
void names_tell_others(struct names *names, uint64_t device,
		       const struct callback *callback); /* than `device` */
void names_post(struct names *names);			 /* what was told so far, without unlocking */

/* Tells `device` what its change left behind, and remembers that those versions are our own work. */
void names_tell_result(struct names *names, uint64_t device, enum callback_kind kind,
		       const struct result *result);

/* Whether the write that inotify reported at this position, and that left this version, was ours. */
bool names_made_version(const struct names *names, uint64_t version, uint64_t event_position);

/* Ends the promise for a folder, and forgets it. */
void names_lapse(struct names *names, struct folder *folder);

/* Like export_open_folder, and ends every promise if the export or a mount in it has come or gone. */
int names_open_folder(struct names *names, const char *path, struct inode *inode);

/* Opens the known folder `id` where it should be, or fails with -ESTALE. Sets *path either way. */
int names_reopen_folder(struct names *names, uint64_t id, struct inode *inode, char **path);

/*
 * Puts the open folder under promise. The folders above it are watched too, to follow their renames;
 * a `parent` other than 0 is the id of one that has been dealt with.
 */
struct folder *names_promise(struct names *names, int fd, const struct inode *inode, uint64_t parent,
			     const char *path);

/* While a file is being stored with the lock let go, it is shown as it was before. `attr` is borrowed. */
void names_mask(struct names *names, const struct attr *attr);
void names_unmask(struct names *names, const struct attr *attr);
const struct attr *names_masked(const struct names *names, uint64_t id); /* or NULL */
