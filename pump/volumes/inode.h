/* From what the kernel says of a file to what a client is told: ids, versions and flags. */
#pragma once

#include "pump/volumes/io.h"
#include "pump/volumes/volume.h"

struct inode_info {
	struct attr attr;
	struct mounted_volume volume;
	char target[TARGET_LENGTH_MAX + 1]; /* what attr.target points to: do not copy a symlink's inode */
};

uint64_t inode_device(const struct statx *status);
bool inode_is_same(const struct statx *status, const struct statx *other);
bool inode_is_mount_point(const struct statx *status); /* always false before Linux 5.8 */

/*
 * The attributes of `name` in `folder`, or with "" of `folder` itself, which has `status` and lies at `path`
 * on `volume`. A symlink's target is left out.
 */
struct attr inode_describe(const struct mounted_volume *volume, int folder, const char *name,
			   const char *path, const struct statx *status);

/* The same for a file whose id is known, without the flags that depend on who may do what. */
struct attr inode_attr(const struct statx *status, uint64_t id);

/* Stands in for the top folder of a mount that the pump has never been able to look at. */
struct attr inode_placeholder(const char *path);

/* Sleeps, if need be, until a write would get a later timestamp than `ctime`. */
void inode_wait_for_tick(int64_t ctime);
