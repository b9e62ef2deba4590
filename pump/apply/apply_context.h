/*
 * Where one change takes place: its folders, open, what was found in them, and how it ends. Applying a
 * change and recovering one both go through this. All of it needs the names lock.
 */
#pragma once

#include "pump/apply/dirty.h"
#include "pump/apply/intent_log.h"
#include "pump/export/fd_cache.h"
#include "pump/watch/tracker.h"

/* Results of a change, besides 0 and the desktop's own errors. */
enum {
	CHANGE_INTERRUPTED = -EINPROGRESS, /* see apply_context_is_interrupted */
	CONTENT_DIFFERS = -EBADE,
};

/* What one device's changes are applied with. */
struct device_state {
	struct tracker *tracker;
	struct fd_cache *fd_cache;
	struct intent_log *intent_log;
	uint64_t device;
	bool lacks_volumes_feature; /* the device lacks FEATURE_VOLUMES, and would not know the result for its
				     own */
	struct dirty dirty;
};

struct change_entry {
	const struct place *place; /* NULL if the change has no such side */
	int folder;
	const char *name;
	char *folder_path;
	struct inode_info parent, found; /* `found` has id 0 if nothing is there */
	int path_fd;			 /* on what was found, if it has other names to go on under */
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
	struct attr made;		 /* a new file, before it had its name */
};

/* Fails with -ESTALE if a folder is not as expected, or -ECANCELED if the change rests on a failed one. */
int apply_context_open(struct apply_context *apply, struct device_state *device_state,
		       const struct intent *intent);
void apply_context_close(struct apply_context *apply); /* also after a failure */

/* True once a volume has failed under the change. Whatever error that caused says nothing of its outcome. */
bool apply_context_is_interrupted(const struct apply_context *apply);

/* After the lock was let go: looks again at the same folder, or fails with -ESTALE. */
int apply_context_refresh(struct apply_context *apply, struct change_entry *entry);

bool change_entry_matches(const struct change_entry *entry, const struct expected *expected);

/* Records that the export is about to be touched. */
int apply_context_mark(struct apply_context *apply);

/* With CHANGE_FORCE, makes the folders writable until the scene is concluded or closed. */
int apply_context_make_folders_writable(struct apply_context *apply);

/* Returns an O_PATH descriptor for what was found at `spot`, or -ESTALE. */
int apply_context_open_path(struct apply_context *apply, const struct change_entry *entry);

/* Opens what was found at `spot` for writing; with CHANGE_FORCE, even if its mode forbids that. */
int apply_context_open_to_write(struct apply_context *apply, const struct change_entry *entry);

/* Takes back whatever permission a crash left lent. */
void apply_context_restore_modes(struct device_state *device_state);

/* For a change that has been made: dates the folders, records the result, and tells everybody. */
int apply_context_conclude(struct apply_context *apply);

/* For a store that failed after touching its file: tells the device that the new version is its own. */
void apply_context_notify_torn(struct apply_context *apply, struct change_entry *entry);
