/*
 * The folders that some client has listed, and their inotify watches. This is all that the pump remembers
 * of the export: there is nothing for each file. Guarded by the names lock.
 */
#pragma once

#include "pump/export/export.h"
#include "pump/watch/estimator.h"

enum { UNWATCHED = -1 };

struct folder {
	uint64_t id, parent;
	uint64_t digest; /* as last scanned; 0 if that is not known to hold */
	int watch;
	char *name;
	struct change_times *history; /* only if it is not watched */
};

struct folders;

/* Never fails: without inotify, or past `watches_max` (see watch_budget.h), folders go unwatched. */
struct folders *folders_new(unsigned watches_max);
void folders_free(struct folders *folders);
int folders_inotify(const struct folders *folders); /* or -1; needs no lock */

/*
 * An event's position is the number of bytes that inotify reported before it. The first function gives
 * that of the first event read, and the second that of the next event to be raised. Neither needs the lock.
 */
ssize_t folders_read_events(struct folders *folders, void *into, size_t size, uint64_t *position);
uint64_t folders_events_end(struct folders *folders);

struct folder *folders_find(const struct folders *folders, uint64_t id);
struct folder *folders_find_watch(const struct folders *folders, int watch);

/* Records where the open folder lies, and watches it if it can. */
struct folder *folders_add(struct folders *folders, int fd, const struct inode_info *inode, uint64_t parent,
			   const char *path);
void folders_move(struct folder *folder, uint64_t parent, const char *name);
void folders_remove(struct folders *folders, struct folder *folder);
void folders_clear(struct folders *folders);

/* Where the folder was last known to be, or NULL if a folder above it is no longer known. */
char *folders_path(const struct folders *folders, const struct folder *folder);

GArray *folders_ids(const struct folders *folders); /* of uint64_t */
