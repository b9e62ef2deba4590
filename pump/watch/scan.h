/* Reads one folder into the form in which it is sent. */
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
	bool unsettled;
	GPtrArray *pieces;     /* GByteArray of entries in order, none over SCAN_PIECE; at least one */
	GPtrArray *subfolders; /* struct subfolder */
};

/*
 * Fails with -E2BIG if the folder has more than `most` entries. Needs the names lock. Whatever the
 * outcome, call scan_clear.
 */
int scan_folder(struct tracker *tracker, const struct mounted_volume *volume, int fd, const char *path,
		size_t max, struct folder_scan *scan);
void scan_clear(struct folder_scan *scan);

/* One entry as a client should see it. Fails with -ENOENT if it should see none. Needs the names lock. */
int scan_entry(struct tracker *tracker, const struct mounted_volume *volume, int folder, const char *name,
	       const char *path, struct inode_info *inode);
