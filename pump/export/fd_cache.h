/*
 * Descriptors that are kept open: for a few seconds after a read, so that a reader still gets its version
 * of a file that was just renamed or replaced, and until MSG_RELEASE for what CHANGE_HOLD removed.
 * Safe from any thread; each call may block on the disk.
 */
#pragma once

#include "common/base/clock.h"
#include "pump/export/export.h"

#define HANDLES_LINGER (5 * SECOND)

enum { HELD_MAX = 1024 }; /* for one device; past that, the oldest is let go */

struct handles;

struct handles *handles_new(struct export *export);
void handles_free(struct handles *handles);

/*
 * Like export_open_file. `file->attr` has the file's timestamps as they are now, but the version under
 * which its content is known.
 */
int handles_open(struct handles *handles, uint64_t device, const char *path, uint64_t id, uint64_t version,
		 struct export_file *file);

/* Closes what has not been read lately, and returns whether any is left. */
bool handles_expire(struct handles *handles);

void handles_close_recent(struct handles *handles, uint64_t id);

/* Takes `file->fd`. */
void handles_hold(struct handles *handles, uint64_t device, const struct export_file *file);
void handles_release(struct handles *handles, uint64_t device, uint64_t id);
void handles_release_others(struct handles *handles, uint64_t device, const GArray *kept_ids);
