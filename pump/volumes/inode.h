/*
 * Converts the kernel's statx of a file into the struct attr that clients are sent.
 *
 * This is where ids and versions are computed. An id names a file, and survives a rename if the volume
 * allows. A version changes whenever the file does.
 */
#pragma once

#include "pump/volumes/io.h"
#include "pump/volumes/volume.h"

struct inode_info {
	struct attr attr;
	struct mounted_volume volume;
	/* The storage for attr.target, so a symlink's struct must not be copied. */
	char target[TARGET_LENGTH_MAX + 1];
};

uint64_t inode_device(const struct statx *status);
bool inode_is_same(const struct statx *status, const struct statx *other);
bool inode_is_mount_point(const struct statx *status); /* always false before Linux 5.8 */

/*
 * Returns the attributes of `name` in `folder`, or with "" of `folder` itself. `status` is that file's statx,
 * and `path` its path in the export. A symlink's target is left out. May block.
 */
struct attr inode_describe(const struct mounted_volume *volume, int folder, const char *name,
			   const char *path, const struct statx *status);

/* Like inode_describe for a file whose id is known. Leaves out the permission flags, and does not block. */
struct attr inode_attr(const struct statx *status, uint64_t id);

/* Made-up attributes for the top folder of a mount that the pump has never been able to stat. */
struct attr inode_placeholder(const char *path);

/*
 * Sleeps until the kernel's coarse clock has passed `ctime`, for about 25 ms at most. Any later write then
 * gets a new timestamp, and so a new version.
 */
void inode_wait_for_tick(int64_t ctime);
