/* What a group of changes has touched in the export, to be synced all together. Starts zeroed. */
#pragma once

#include "pump/volumes/inode.h"

struct dirty {
	GArray *fds, *ids;
	uint64_t device;
	bool scattered;	 /* they are not all on one disk, `device` */
	bool everything; /* some folder could not be opened */
	int error;
};

void dirty_add_fd(struct dirty *dirty, int fd, const struct mounted_volume *volume); /* takes it */

/* Adds the file or folder `name`; for anything else, or what cannot be opened, the folder that holds it. */
void dirty_add(struct dirty *dirty, int folder, const char *name, const struct inode_info *inode);

/* Leaves the set empty, even if it fails. */
int dirty_sync(struct dirty *dirty);
