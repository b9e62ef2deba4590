/* What the pump needs to know of a volume while it looks at files there. It is copied by value. */
#pragma once

#include "common/proto/volume_info.h"

struct mounted_volume {
	uint64_t key;	      /* goes into its files' ids, and outlasts a reboot; 0 for the export's own */
	uint64_t version_key; /* goes into their versions */
	uint64_t mount_key;   /* the key of the mount that holds it, which for a mount is its own */
	uint64_t device;      /* st_dev, which holds only while it is mounted */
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
