/*
 * A volume is one file system, or one btrfs subvolume, inside an export. This struct is what the pump needs
 * to know about it to compute the attributes of its files. It owns no memory, and is copied by value.
 */
#pragma once

#include "common/proto/volume_info.h"

struct mounted_volume {
	uint64_t key;	      /* hashed into file ids; survives a reboot; 0 for the root volume */
	uint64_t version_key; /* hashed into file versions */
	uint64_t mount_key;   /* the key of the mount that holds a subvolume; otherwise `key` */
	uint64_t device;      /* st_dev; valid only while it is mounted */
	uint32_t flags;	      /* VOLUME_ flags */
	bool local;	      /* every change passes through this kernel, so inotify reports it */
	bool keeps_inodes;    /* a file keeps its inode number */
	bool is_overlay;
	const char *upper_folder, *lower_folders; /* see mount_table.h; interned */
	size_t path_length;			  /* of its top folder's path in the export */
};

/* Whether a file keeps its id through a rename. */
static inline bool volume_has_lasting_ids(const struct mounted_volume *volume)
{
	return !(volume->flags & VOLUME_PATH_IDS);
}
