/* Finds out which file system a folder is on, and what that can do. All of it may block on the disk. */
#pragma once

#include "pump/volumes/volume.h"

/* What tells one volume from another after a reboot. A field that the file system does not offer is 0. */
struct volume_identity {
	uint32_t type;	 /* the magic number of statfs */
	uint64_t uuid;	 /* a hash of the file system's */
	uint64_t folder; /* a hash of the top folder's inode number, birth time and subvolume */
};

struct volume_facts {
	struct volume_identity identity;
	struct volume_traits traits;
	bool local, keeps_inodes;
	bool needs_probe; /* its type does not tell what it can hold */
};

/* Looks at the open folder, which has `status`, without changing anything. */
int identify_volume(int folder, const struct statx *status, struct volume_facts *facts);

/* Whether nothing tells the two file systems apart. For the same volume, `folder` must match too. */
bool identity_same_disk(const struct volume_identity *a, const struct volume_identity *b);

/* Whether the identity is enough to know the volume at another mount point. */
bool identity_is_lasting(const struct volume_identity *identity);
