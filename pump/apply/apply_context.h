/*
 * Where one change takes place: its folders, open, what was found in them, and how it ends. Applying a
 * change and recovering one both go through this. All of it needs the names lock.
 */
#pragma once

#include "pump/apply/dirty.h"
#include "pump/apply/intent_log.h"
#include "pump/export/handles.h"
#include "pump/watch/names.h"

/* Results of a change, besides 0 and the desktop's own errors. */
enum {
	CHANGE_INTERRUPTED = -EINPROGRESS, /* see scene_is_interrupted */
	CONTENT_DIFFERS = -EBADE,
};

/* What one device's changes are applied with. */
struct workshop {
	struct names *names;
	struct handles *handles;
	struct logbook *logbook;
	uint64_t device;
	bool forgets_interrupted; /* the device lacks FEATURE_VOLUMES, and would not know the result for its
				     own */
	struct dirty dirty;
};

struct spot {
	const struct place *place; /* NULL if the change has no such side */
	int folder;
	const char *name;
	char *folder_path;
	struct inode parent, found; /* `found` has id 0 if nothing is there */
	int pin;		    /* on what was found, if it has other names to go on under */
	bool lent;
};

struct scene {
	struct workshop *shop;
	const struct intent *intent;
	const struct change *change;
	bool forced;
	bool respells;	  /* a rename that only changes letter case, on a volume that ignores it */
	unsigned outages; /* io_outages, at the start */
	struct spot from, to;
	struct expected subject, victim; /* with `after` looked up */
	struct attr made;		 /* a new file, before it had its name */
};

/* Fails with -ESTALE if a folder is not as expected, or -ECANCELED if the change rests on a failed one. */
int scene_open(struct scene *scene, struct workshop *shop, const struct intent *intent);
void scene_close(struct scene *scene); /* also after a failure */

/* True once a volume has failed under the change. Whatever error that caused says nothing of its outcome. */
bool scene_is_interrupted(const struct scene *scene);

/* After the lock was let go: looks again at the same folder, or fails with -ESTALE. */
int scene_refresh(struct scene *scene, struct spot *spot);

bool scene_finds(const struct spot *spot, const struct expected *expected);

/* Records that the export is about to be touched. */
int scene_mark(struct scene *scene);

/* With CHANGE_FORCE, makes the folders writable until the scene is concluded or closed. */
int scene_lend_folders(struct scene *scene);

/* Returns an O_PATH descriptor for what was found at `spot`, or -ESTALE. */
int scene_pin(struct scene *scene, const struct spot *spot);

/* Opens what was found at `spot` for writing; with CHANGE_FORCE, even if its mode forbids that. */
int scene_open_to_write(struct scene *scene, const struct spot *spot);

/* Takes back whatever permission a crash left lent. */
void scene_repay_loans(struct workshop *shop);

/* For a change that has been made: dates the folders, records the result, and tells everybody. */
int scene_conclude(struct scene *scene);

/* For a store that failed after touching its file: tells the device that the new version is its own. */
void scene_tell_torn(struct scene *scene, struct spot *spot);
