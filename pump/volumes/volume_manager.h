/*
 * The volumes of an export: which are known, where each is mounted, and whether it is there.
 *
 * A known mount that is gone is away. Its place in the export stays reserved until it is back, or until
 * `stagefs-pump forget` removes its record. Safe from any thread; all but volumes_table may block.
 */
#pragma once

#include "common/base/loop.h"
#include "pump/volumes/inode.h"

struct volumes;

struct volumes_settings {
	const char *export_path, *export_state; /* both outlive the volumes */
	bool read_only;
	task_fn changed; /* called on any thread when volumes_table has a new answer */
	void *context;
};

/* Fails with *why if a newer pump wrote the records. */
int volumes_new(const struct volumes_settings *settings, struct volumes **volumes, char **why);
void volumes_free(struct volumes *volumes);

/*
 * Call this before each walk, with the folder that is at the export's path now. It takes in any change of
 * the mount table. Fails with -ENODEV if the export's disk is not the one there, or with -ENOMEDIUM if an
 * empty folder has taken the export's place.
 */
int volumes_enter_root(struct volumes *volumes, int fd, const struct statx *status, struct volume *volume);

/* A mount inside the export. */
struct mount_point {
	int error; /* why it cannot be entered: -VOLUME_UNAVAILABLE or -EACCES */
	struct watchdog *watchdog;
	struct volume volume;
	uint64_t ino;	 /* of its top folder */
	struct attr top; /* as last seen */
};

/* False if no mount is known at `path`. */
bool volumes_find_mount(struct volumes *volumes, const char *path, struct mount_point *mount);

/* Remembers a mount's top folder, to show it while the mount is away. */
void volumes_note_top(struct volumes *volumes, const char *path, const struct attr *top);

/* Calls `visit` with the name of each mount point in the folder at `path` whose volume is not present. */
void volumes_each_absent(struct volumes *volumes, const char *path,
			 int (*visit)(void *context, const char *name), void *context);

/* The open folder at `path` has another device than *volume, which holds it. Sets *volume to its own. */
int volumes_enter_subvolume(struct volumes *volumes, int fd, const char *path, const struct statx *status,
			    struct volume *volume);

/* A folder has been removed. If it was a subvolume, that is forgotten. */
void volumes_note_removal(struct volumes *volumes, const char *path);

/* Has the next volumes_enter_root look at the mounts again; `path`, unless NULL, is one that seems wrong. */
void volumes_doubt(struct volumes *volumes, const char *path);

/*
 * Has the next volumes_enter_root find out whether mounts answer again, or have been forgotten. Call it
 * every second while volumes_are_troubled, and now and then otherwise.
 */
void volumes_retry(struct volumes *volumes);
bool volumes_are_troubled(struct volumes *volumes);

/* Goes up whenever the root is another folder, or a mount has come, gone or moved. */
unsigned volumes_generation(struct volumes *volumes);

/* The body of MSG_VOLUMES. The caller unrefs it. */
GBytes *volumes_table(struct volumes *volumes);
