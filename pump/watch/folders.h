/*
 * The table of folders that some client has listed, and their inotify watches. This is all that the pump
 * remembers about the export's contents: it keeps nothing for each file. The tracker owns the table, and the
 * tracker lock guards it.
 */
#pragma once

#include "pump/export/export.h"
#include "pump/watch/estimator.h"

enum { UNWATCHED = -1 };

struct folder {
	uint64_t id, parent;
	uint64_t digest; /* of its entries at the last scan, or 0 if unknown */
	int watch;
	bool hides; /* its last listing had LISTING_HIDES */
	char *name;
	struct change_times *history; /* only if it is not watched */
};

struct folders;

/* Never fails. Without inotify, or past `watches_max` (see watch_budget.h), folders are not watched. */
struct folders *folders_new(unsigned watches_max);
void folders_free(struct folders *folders);
int folders_inotify(const struct folders *folders); /* or -1; needs no lock */

/*
 * An event's position is the number of bytes that inotify reported before it. folders_read_events sets
 * *position to that of the first event read. folders_events_end returns the position that the next new event
 * will have. Neither needs the lock.
 */
ssize_t folders_read_events(struct folders *folders, void *into, size_t size, uint64_t *position);
uint64_t folders_events_end(struct folders *folders);

struct folder *folders_find(const struct folders *folders, uint64_t id);
struct folder *folders_find_watch(const struct folders *folders, int watch);

/* Adds the open folder, or updates its parent and name. Watches it if possible. */
struct folder *folders_add(struct folders *folders, int fd, const struct inode_info *inode, uint64_t parent,
			   const char *path);
void folders_move(struct folder *folder, uint64_t parent, const char *name);
void folders_remove(struct folders *folders, struct folder *folder);
void folders_clear(struct folders *folders);

/*
 * Returns the folder's last known path, or NULL if one of its parents is not in the table. The caller frees
 * it.
 */
char *folders_path(const struct folders *folders, const struct folder *folder);

GArray *folders_ids(const struct folders *folders); /* of uint64_t */
