#include "pump/volumes/inode.h"

#include <string.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "common/base/clock.h"
#include "pump/volumes/file_handle.h"
#include "pump/volumes/user_xattrs.h"

#define COARSEST_TICK (3 * SECOND) /* FAT's two seconds, and some slack */

uint64_t inode_device(const struct statx *status)
{
	return makedev(status->stx_dev_major, status->stx_dev_minor);
}

static int64_t nanoseconds(struct statx_timestamp time)
{
	if (time.tv_sec >= INT64_MAX / SECOND || time.tv_sec <= INT64_MIN / SECOND)
		return time.tv_sec > 0 ? INT64_MAX : INT64_MIN;
	return time.tv_sec * SECOND + time.tv_nsec;
}

bool inode_is_same(const struct statx *status, const struct statx *other)
{
	return status->stx_ino == other->stx_ino && inode_device(status) == inode_device(other) &&
	       nanoseconds(status->stx_btime) == nanoseconds(other->stx_btime);
}

bool inode_is_mount_point(const struct statx *status)
{
	return status->stx_attributes & STATX_ATTR_MOUNT_ROOT;
}

static uint64_t hash_inode(uint64_t volume_key, const struct statx *status, uint64_t birth)
{
	return hash_numbers(volume_key, status->stx_ino, birth, status->stx_mode & S_IFMT);
}

/* `folders` are an overlay's layers, joined by colons, or NULL. */
static bool is_in_layers(const struct mounted_volume *volume, const char *folders, const char *path)
{
	g_auto(GStrv) layers = folders ? g_strsplit(folders, ":", -1) : NULL;
	for (char **layer = layers; layer && *layer; layer++) {
		g_autofree char *there = g_strconcat(*layer, "/", path + volume->path_length, NULL);
		struct stat status;
		if (!lstat(there, &status))
			return true;
	}
	return false;
}

/*
 * On overlayfs, a copy-up changes a file's birth time, and a folder's inode number can change at any time.
 * Writing to a lower file with several hard links breaks the links, so each of its names gets its own id.
 */
static uint64_t overlay_id(const struct mounted_volume *volume, int folder, const char *name,
			   const char *path, const struct statx *status)
{
	bool lower = false, is_folder = S_ISDIR(status->stx_mode);
	uint64_t handle = overlay_handle_hash(folder, name, &lower);
	if (!handle || (lower && !is_folder && status->stx_nlink > 1 &&
			!is_in_layers(volume, volume->upper_folder, path)))
		return path_id(path, status->stx_mode);
	return hash_numbers(volume->key, is_folder ? 0 : status->stx_ino, handle, status->stx_mode & S_IFMT);
}

static uint64_t id_of(const struct mounted_volume *volume, int folder, const char *name, const char *path,
		      const struct statx *status)
{
	if (!*path)
		return ROOT_ID;
	if (!volume_has_lasting_ids(volume))
		return path_id(path, status->stx_mode);
	if (volume->is_overlay)
		return overlay_id(volume, folder, name, path, status);
	/* A file that is bind-mounted here has an inode number of another file system. */
	if (inode_device(status) != volume->device)
		return path_id(path, status->stx_mode);
	/* With no birth time, the generation in the handle shows when an inode number is reused. */
	bool needs_handle = !(status->stx_mask & STATX_BTIME) && volume->local;
	return hash_inode(volume->key, status,
			  needs_handle ? file_handle_hash(folder, name)
				       : (uint64_t)nanoseconds(status->stx_btime));
}

/* Whether the timestamps are so coarse and so recent that another write might leave them unchanged. */
static bool is_unsettled(const struct statx *status)
{
	if (!S_ISREG(status->stx_mode) || status->stx_ctime.tv_nsec || status->stx_mtime.tv_nsec)
		return false;
	int64_t ctime = nanoseconds(status->stx_ctime), now = clock_wall();
	return ctime > now - COARSEST_TICK && ctime < now + COARSEST_TICK;
}

static struct attr attr_of(const struct statx *status, uint64_t id, uint64_t inode_key)
{
	struct attr attr = {
		.id = id,
		.mode = status->stx_mode,
		.nlink = status->stx_nlink,
		.size = MIN(status->stx_size, INT64_MAX),
		.blocks = MIN(status->stx_blocks, INT64_MAX),
		.atime = nanoseconds(status->stx_atime),
		.mtime = nanoseconds(status->stx_mtime),
		.ctime = nanoseconds(status->stx_ctime),
		.flags = is_unsettled(status) ? ATTR_RACY : 0,
		.target = "",
	};
	attr.version = S_ISDIR(attr.mode) ? hash_numbers(0, attr.mode, attr.mtime, 0)
					  : file_version(inode_key, &attr);
	return attr;
}

struct attr inode_attr(const struct statx *status, uint64_t id)
{
	return attr_of(status, id, id);
}

struct attr inode_placeholder(const char *path)
{
	struct attr attr =
		inode_attr(&(struct statx){.stx_mode = S_IFDIR, .stx_nlink = 1}, path_id(path, S_IFDIR));
	attr.flags = ATTR_UNREADABLE | ATTR_MOUNT_POINT;
	return attr;
}

/* If the pump's user owns the file, a client can tell from the mode whether it may be written. */
static uint8_t access_flags(const struct mounted_volume *volume, int folder, const char *name,
			    const struct statx *status)
{
	static _Thread_local uid_t user;
	user = user ? user : geteuid();
	bool own = status->stx_uid == user;
	/* The owner that FUSE or SMB shows may not be the one that the server checks. */
	uint8_t flags = own || !(volume->local || volume->keeps_inodes) ? 0 : ATTR_FOREIGN;
	if (!S_ISREG(status->stx_mode) && !S_ISDIR(status->stx_mode))
		return flags;
	int to_read = S_ISDIR(status->stx_mode) ? R_OK | X_OK : R_OK;
	if (own)
		return (status->stx_mode >> 6 & to_read) == to_read ? 0 : ATTR_UNREADABLE;
	if (!io_access(folder, name, to_read | W_OK))
		return flags;
	return flags | (io_access(folder, name, to_read) == -EACCES ? ATTR_UNREADABLE : 0) |
	       (io_access(folder, name, W_OK) == -EACCES ? ATTR_UNWRITABLE : 0);
}

struct attr inode_describe(const struct mounted_volume *volume, int folder, const char *name,
			   const char *path, const struct statx *status)
{
	uint64_t inode_key = volume->keeps_inodes
				     ? hash_inode(volume->version_key, status, nanoseconds(status->stx_btime))
				     : 0;
	struct attr attr = attr_of(status, id_of(volume, folder, name, path, status), inode_key);
	if (volume->flags & VOLUME_UNPRIVILEGED)
		attr.flags |= access_flags(volume, folder, name, status);
	if (status->stx_attributes & (STATX_ATTR_IMMUTABLE | STATX_ATTR_APPEND))
		attr.flags |= ATTR_IMMUTABLE;
	if (*path && inode_is_mount_point(status))
		attr.flags |= ATTR_MOUNT_POINT;
	if (*path && S_ISDIR(attr.mode) && is_in_layers(volume, volume->lower_folders, path))
		attr.flags |= ATTR_IMMOVABLE;
	if (volume->flags & VOLUME_XATTRS && (S_ISREG(attr.mode) || S_ISDIR(attr.mode)) &&
	    user_xattrs_exist(folder, name))
		attr.flags |= ATTR_HAS_XATTRS;
	if (attr.flags & ATTR_HAS_XATTRS && S_ISDIR(attr.mode))
		attr.version = hash_numbers(0, attr.mode, attr.mtime, attr.ctime);
	return attr;
}

void inode_wait_for_tick(int64_t ctime)
{
	/* File systems use the coarse clock. A ctime far ahead of it comes from another machine's clock. */
	for (int naps = 0; naps < 25; naps++) {
		struct timespec coarse, nap = {.tv_nsec = MILLISECOND};
		clock_gettime(CLOCK_REALTIME_COARSE, &coarse);
		int64_t now = clock_from_timespec(coarse);
		if (ctime < now || ctime > now + 25 * MILLISECOND)
			return;
		nanosleep(&nap, NULL);
	}
}
