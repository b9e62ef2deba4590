/*
 * The working state of one change: its open folders, what was found under its names, and the steps that begin
 * and end it. Applying a change (apply.h) and recovering one (recover.h) share these steps.
 *
 * A change's subject is the file that it acts on, and its victim is the file that it replaces. The functions
 * block on the disk, and those that look at the export or issue callbacks need the tracker lock.
 */
#pragma once

#include "pump/apply/dirty.h"
#include "pump/apply/intent_log.h"
#include "pump/export/fd_cache.h"
#include "pump/watch/tracker.h"

/* Outcomes of a change, besides 0 and the file system's own errors. */
enum {
	CHANGE_INTERRUPTED = -EINPROGRESS, /* see apply_context_is_interrupted */
	CONTENT_DIFFERS = -EBADE,
};

/* What all the changes of one device share. Belongs to its applier's thread. */
struct device_state {
	struct tracker *tracker;
	struct fd_cache *fd_cache;
	struct intent_log *intent_log;
	uint64_t device;
	/*
	 * The client lacks FEATURE_VOLUMES, so it would not recognise the late result of an interrupted
	 * change.
	 */
	bool lacks_volumes_feature;
	struct dirty dirty;
};

/* One side of a change, `from` or `to`: a name in an open folder. */
struct change_entry {
	const struct change_path *place; /* NULL if the change has no such side */
	int folder;
	const char *name;
	char *folder_path;
	struct inode_info parent, found; /* `found` has id 0 if nothing is there */
	int path_fd;			 /* O_PATH on `found` if it has other hard links; otherwise -1 */
	bool made_writable;
};

struct apply_context {
	struct device_state *device_state;
	const struct intent *intent;
	const struct change *change;
	bool forced;
	bool case_only;	  /* a rename that only changes letter case, on a volume that ignores it */
	unsigned outages; /* io_outages, at the start */
	struct change_entry from, to;
	struct expected subject, victim; /* with `after` looked up */
	struct attr made;		 /* a new file's attributes, before it got its name */
};

/*
 * Opens the change's folders, and stats its names. Fails with -ESTALE if a folder is not as expected, or with
 * -ECANCELED if the change depends on one that failed.
 */
int apply_context_open(struct apply_context *apply, struct device_state *device_state,
		       const struct intent *intent);
void apply_context_close(struct apply_context *apply); /* also after a failure */

/* True if a volume has failed during the change. An error then does not mean that nothing was changed. */
bool apply_context_is_interrupted(const struct apply_context *apply);

/*
 * Call after retaking the lock. Stats the entry again, or fails with -ESTALE if its folder has moved.
 */
int apply_context_refresh(struct apply_context *apply, struct change_entry *entry);

/* Whether what was found at `entry` is what the client expects. */
bool change_entry_matches(const struct change_entry *entry, const struct expected *expected);

/* Records in the intent log that the change is about to touch the export. See intent_log_mark. */
int apply_context_mark(struct apply_context *apply);

/* With CHANGE_FORCE, makes read-only folders writable until the context is concluded or closed. */
int apply_context_make_folders_writable(struct apply_context *apply);

/* Returns an O_PATH descriptor for the file found at `entry`, or -ESTALE if another has replaced it. */
int apply_context_open_path(struct apply_context *apply, const struct change_entry *entry);

/*
 * Opens the file found at `entry` for writing. With CHANGE_FORCE, it does so even if the file is read-only.
 */
int apply_context_open_to_write(struct apply_context *apply, const struct change_entry *entry);

/*
 * Makes the change's edits to the extended attributes of `fd`, which is or will be at `entry`. That needs
 * write permission, so a file that the change itself creates, chmods or forces is made writable for the
 * moment.
 */
int apply_context_edit_xattrs(struct apply_context *apply, const struct change_entry *entry, int fd);

/* Restores the modes of files and folders that a crash left temporarily writable. */
void apply_context_restore_modes(struct device_state *device_state);

/* Call after a change has been made. Sets the folders' mtimes, records the result, and issues callbacks. */
int apply_context_conclude(struct apply_context *apply);

/*
 * Call after a store has failed. If the file was touched, this sends CALLBACK_TORN, so that the device does
 * not take the new version for somebody else's edit.
 */
void apply_context_notify_torn(struct apply_context *apply, struct change_entry *entry);
