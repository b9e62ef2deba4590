/*
 * The volumes of an export: which are known, where each is mounted, and whether it is there.
 *
 * A known mount that is gone is away. Its place in the export stays reserved until it is back, or until
 * `stagefs-pump forget` removes its record. Safe from any thread; all but volume_manager_table may block.
 */
#pragma once

#include "common/base/loop.h"
#include "pump/volumes/inode.h"

struct volume_manager;

struct volume_manager_settings {
	const char *export_path, *export_state; /* both outlive the volumes */
	bool read_only;
	task_fn changed; /* called on any thread when volume_manager_table has a new answer */
	void *context;
};

/* Fails with *why if a newer pump wrote the records. */
int volume_manager_new(const struct volume_manager_settings *settings, struct volume_manager **volumes,
		       char **why);
void volume_manager_free(struct volume_manager *volumes);

/*
 * Call this before each walk, with the folder that is at the export's path now. It takes in any change of
 * the mount table. Fails with -ENODEV if the export's disk is not the one there, or with -ENOMEDIUM if an
 * empty folder has taken the export's place.
 */
int volume_manager_enter_root(struct volume_manager *volumes, int fd, const struct statx *status,
			      struct mounted_volume *volume);

/* A mount inside the export. */
struct mount_point {
	int error; /* why it cannot be entered: -VOLUME_UNAVAILABLE or -EACCES */
	struct watchdog *watchdog;
	struct mounted_volume volume;
	uint64_t ino;	 /* of its top folder */
	struct attr top; /* as last seen */
};

/* False if no mount is known at `path`. */
bool volume_manager_find_mount(struct volume_manager *volumes, const char *path, struct mount_point *mount);

/* Remembers a mount's top folder, to show it while the mount is away. */
void volume_manager_note_top(struct volume_manager *volumes, const char *path, const struct attr *top);

/* Calls `visit` with the name of each mount point in the folder at `path` whose volume is not present. */
void volume_manager_each_absent(struct volume_manager *volumes, const char *path,
				int (*visit)(void *context, const char *name), void *context);

/* The open folder at `path` has another device than *volume, which holds it. Sets *volume to its own. */
int volume_manager_enter_subvolume(struct volume_manager *volumes, int fd, const char *path,
				   const struct statx *status, struct mounted_volume *volume);

/* A folder has been removed. If it was a subvolume, that is forgotten. */
void volume_manager_note_removal(struct volume_manager *volumes, const char *path);

/* Has the next volume_manager_enter_root look at the mounts again; `path`, unless NULL, is one that seems
 * wrong. */
void volume_manager_invalidate(struct volume_manager *volumes, const char *path);

/*
 * Has the next volume_manager_enter_root find out whether mounts answer again, or have been forgotten. Call
 * it every second while volume_manager_any_absent, and now and then otherwise.
 */
void volume_manager_retry(struct volume_manager *volumes);
bool volume_manager_any_absent(struct volume_manager *volumes);

/* Goes up whenever the root is another folder, or a mount has come, gone or moved. */
unsigned volume_manager_generation(struct volume_manager *volumes);

/* The body of MSG_VOLUMES. The caller unrefs it. */
GBytes *volume_manager_table(struct volume_manager *volumes);
