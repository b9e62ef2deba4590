/*
 * The set of files and folders that a group of changes has touched, so that they can be synced together.
 * Those on network and FUSE mounts are synced as they are added. Starts zeroed. The functions may block.
 */
#pragma once

#include "pump/volumes/inode.h"

struct dirty {
	GArray *fds, *ids;
	uint64_t device;
	bool scattered;	 /* they are not all on one disk, `device` */
	bool everything; /* a folder could not be opened, so sync(2) is needed */
	int error;
};

void dirty_add_fd(struct dirty *dirty, int fd, const struct mounted_volume *volume); /* takes `fd` */

/* Adds the file or folder `name`. If it is of another type or cannot be opened, adds its folder instead. */
void dirty_add(struct dirty *dirty, int folder, const char *name, const struct inode_info *inode);

/* Syncs and closes everything, and returns the first error. Leaves the set empty, even if it fails. */
int dirty_sync(struct dirty *dirty);
