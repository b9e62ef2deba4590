/*
 * Keeps files in the export open, so that clients can go on reading them after they lose their name. There
 * are three kinds:
 * - Recent: kept for a few seconds after a read, so that a reader still gets its version of a file that was
 *   just renamed or replaced.
 * - Held: removed or replaced by a change with CHANGE_HOLD, and kept for that device until MSG_RELEASE.
 * - Held open: the same for a file that a program on the device has open (MSG_HOLD), in case the desktop
 *   removes or replaces it. These are closed if the device stays away.
 *
 * Safe from any thread. Each call may block on the disk.
 */
#pragma once

#include "common/base/clock.h"
#include "pump/export/export.h"

#define FD_CACHE_LINGER (5 * SECOND)

enum { HELD_MAX = 1024 }; /* for one device; past that, the oldest is closed */

struct fd_cache;

struct fd_cache *fd_cache_new(struct export *export);
void fd_cache_free(struct fd_cache *cache);

/*
 * Like export_open_file, but also finds recent files and those held for `device`. `file->attr` has the file's
 * current timestamps, but the version under which the client knows its content.
 */
int fd_cache_open(struct fd_cache *cache, uint64_t device, const char *path, uint64_t id, uint64_t version,
		  struct export_file *file);

/*
 * Closes recent files that have not been read for FD_CACHE_LINGER, and those that fd_cache_leave has given up
 * on. Returns whether any are left that may expire.
 */
bool fd_cache_expire(struct fd_cache *cache);

/* Closes the recent descriptor of one file, so that removing the file frees its space at once. */
void fd_cache_close_recent(struct fd_cache *cache, uint64_t id);

/* Holds the file for `device` until it is released. Takes ownership of `file->fd`. */
void fd_cache_hold(struct fd_cache *cache, uint64_t device, const struct export_file *file);
void fd_cache_cancel_hold(struct fd_cache *cache, uint64_t device, uint64_t id); /* undoes only that */

/*
 * Holds the file at `path` open for `device`. Does nothing if it is gone, or lies on a network volume, or if
 * such files have taken a quarter of the descriptors that the process may have.
 */
void fd_cache_hold_open(struct fd_cache *cache, uint64_t device, const char *path, uint64_t id);

/* Ends both kinds of hold on the file. */
void fd_cache_release(struct fd_cache *cache, uint64_t device, uint64_t id);

/* Call when a device disconnects. The files that are held open for it expire after `grace`. */
void fd_cache_leave(struct fd_cache *cache, uint64_t device, int64_t grace);

/* Call when a device connects. Releases its files that are not in `kept_ids` (uint64_t). The rest stay. */
void fd_cache_release_others(struct fd_cache *cache, uint64_t device, const GArray *kept_ids);
