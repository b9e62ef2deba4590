/*
 * Descriptors that are kept open: for a few seconds after a read, so that a reader still gets its version
 * of a file that was just renamed or replaced, and until MSG_RELEASE for what CHANGE_HOLD removed.
 * Safe from any thread; each call may block on the disk.
 */
#pragma once

#include "common/base/clock.h"
#include "pump/export/export.h"

#define FD_CACHE_LINGER (5 * SECOND)

enum { HELD_MAX = 1024 }; /* for one device; past that, the oldest is let go */

struct fd_cache;

struct fd_cache *fd_cache_new(struct export *export);
void fd_cache_free(struct fd_cache *cache);

/*
 * Like export_open_file. `file->attr` has the file's timestamps as they are now, but the version under
 * which its content is known.
 */
int fd_cache_open(struct fd_cache *cache, uint64_t device, const char *path, uint64_t id, uint64_t version,
		  struct export_file *file);

/* Closes what has not been read lately, and returns whether any is left. */
bool fd_cache_expire(struct fd_cache *cache);

void fd_cache_close_recent(struct fd_cache *cache, uint64_t id);

/* Takes `file->fd`. */
void fd_cache_hold(struct fd_cache *cache, uint64_t device, const struct export_file *file);
void fd_cache_release(struct fd_cache *cache, uint64_t device, uint64_t id);
void fd_cache_release_others(struct fd_cache *cache, uint64_t device, const GArray *kept_ids);
