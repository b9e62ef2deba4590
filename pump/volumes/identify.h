/*
 * Identifies the file system that a folder is on, and works out its limits and abilities from its type. For
 * types that do not tell, see probe.h.
 */
#pragma once

#include "pump/volumes/volume.h"

/* Identifies a volume across reboots. A field that the file system does not offer is 0. */
struct volume_identity {
	uint32_t type;	 /* the magic number of statfs */
	uint64_t uuid;	 /* a hash of the file system's UUID */
	uint64_t folder; /* a hash of the top folder's inode number, birth time and subvolume */
};

struct volume_facts {
	struct volume_identity identity;
	struct volume_traits traits;
	/* See struct mounted_volume. */
	bool local, keeps_inodes;
	bool needs_probe; /* its abilities do not follow from its type */
};

/* Fills *facts for the open `folder`, whose statx is `status`. Writes nothing, but may block. */
int identify_volume(int folder, const struct statx *status, struct volume_facts *facts);

/* Whether the two may be the same file system. To be the same volume, `folder` must match too. */
bool identity_same_disk(const struct volume_identity *a, const struct volume_identity *b);

/* Whether the identity is enough to recognise the volume at another mount point. */
bool identity_is_lasting(const struct volume_identity *identity);
