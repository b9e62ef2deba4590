/* Reads a folder's entries, and encodes them as they are sent in a listing. Blocks on the disk. */
#pragma once

#include "pump/watch/tracker.h"

enum { SCAN_PIECE = 256 * 1024 };

struct subfolder {
	uint64_t id;
	char name[];
};

struct folder_scan {
	uint64_t digest;
	size_t count;
	int64_t newest; /* the latest timestamp of an entry that is no folder */
	/* Some entry has ATTR_RACY. */
	bool unsettled;
	bool hides;	       /* some entry is excluded */
	GPtrArray *pieces;     /* GByteArray of entries in order, none over SCAN_PIECE; at least one */
	GPtrArray *subfolders; /* struct subfolder */
};

/*
 * Scans the open folder `fd`. Fails with -E2BIG if it has more than `max` entries. Needs the tracker lock.
 * Call scan_clear afterwards, even after a failure.
 */
int scan_folder(struct tracker *tracker, const struct mounted_volume *volume, int fd, const char *path,
		size_t max, struct folder_scan *scan);
void scan_clear(struct folder_scan *scan);

/*
 * Stats one entry as clients see it. Fails with -ENOENT if it is missing or hidden. Needs the tracker lock.
 */
int scan_entry(struct tracker *tracker, const struct mounted_volume *volume, int folder, const char *name,
	       const char *path, struct inode_info *inode);
