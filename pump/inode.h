/* From what the kernel says of a file to what a client is told: ids, versions and flags. */
#pragma once

#include <errno.h>

#include "common/protocol.h"

/* What can be relied on in a file system. */
struct traits {
	bool local;  /* every change passes through this kernel, so inotify reports it */
	bool stable; /* a file keeps its inode number */
};

struct traits traits_of(uint32_t file_system_magic);

struct inode {
	struct attr attr;
	struct traits traits;
	char target[TARGET_MOST + 1]; /* what attr.target points to: do not copy a symlink's inode */
};

/* statx without following anything. With "" it looks at `folder` itself, and past any attribute cache. */
int inode_stat(int folder, const char *name, struct statx *status);

uint64_t inode_device(const struct statx *status);
bool inode_is(const struct statx *status, const struct statx *other);

/* `root` is the export's. Where inode numbers are not stable, the id stands for `path`. */
uint64_t inode_id(const struct statx *status, const struct statx *root, bool stable, const char *path);

/* All but the target and ATTR_UNREADABLE. */
struct attr inode_attr(const struct statx *status, uint64_t id, bool stable);

/* Sleeps, if need be, until a write would get a later timestamp than `ctime`. */
void inode_settle(int64_t ctime);

uint64_t hash_bytes(const void *data,
		    size_t size); /* the same on every run and machine; never 0 or ROOT_ID */
