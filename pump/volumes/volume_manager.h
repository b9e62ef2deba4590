/*
 * Keeps track of an export's volumes while the pump runs: which are known, where each is mounted, and whether
 * it is present.
 *
 * A known mount that has disappeared is "away". Its path in the export stays reserved until it is back, or
 * until `stagefs-pump forget` removes its record. Clients therefore see an outage, and not deleted files.
 *
 * Safe from any thread. The functions may block on the disk, except volume_manager_table, which the event
 * loop calls.
 */
#pragma once

#include "common/base/loop.h"
#include "common/proto/exclusions.h"
#include "pump/volumes/inode.h"

struct volume_manager;

struct volume_manager_settings {
	const char *export_path, *export_state; /* both must outlive the manager */
	bool read_only;
	task_fn changed; /* called on any thread when volume_manager_table changes */
	void *context;
	const struct exclusions *exclusions; /* mounts there are left alone; must outlive the manager */
};

/* Fails with *why if a newer pump wrote the records. */
int volume_manager_new(const struct volume_manager_settings *settings, struct volume_manager **volumes,
		       char **why);
void volume_manager_free(struct volume_manager *volumes);

/*
 * Call this before each path lookup, with the folder that is at the export's path now. It picks up any change
 * of the mount table, and sets *volume to the root's. Fails with -ENODEV if the export's disk is not mounted
 * there, or with -ENOMEDIUM if an empty folder has replaced the export.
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

/*
 * Call when the open folder at `path` has a different st_dev from *volume, its parent's volume. Registers it
 * as a subvolume, and sets *volume to that.
 */
int volume_manager_enter_subvolume(struct volume_manager *volumes, int fd, const char *path,
				   const struct statx *status, struct mounted_volume *volume);

/* Call when a folder has been removed. If it was a subvolume, its record is removed too. */
void volume_manager_note_removal(struct volume_manager *volumes, const char *path);

/*
 * Makes the next volume_manager_enter_root read the mount table again. If `path` is not NULL, the mount there
 * is examined again even if its entry is unchanged.
 */
void volume_manager_invalidate(struct volume_manager *volumes, const char *path);

/*
 * Makes the next volume_manager_enter_root check whether failed mounts answer again, or have been forgotten.
 * Call it every second while volume_manager_any_absent, and occasionally otherwise.
 */
void volume_manager_retry(struct volume_manager *volumes);

/* Whether any mount is away or not answering. */
bool volume_manager_any_absent(struct volume_manager *volumes);

/* A counter that increases when the root is replaced, or a mount appears, disappears or moves. */
unsigned volume_manager_generation(struct volume_manager *volumes);

/* A copy of the body of MSG_VOLUMES. The caller unrefs it. */
GBytes *volume_manager_table(struct volume_manager *volumes);
