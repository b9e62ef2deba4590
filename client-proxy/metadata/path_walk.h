/* Looks up a whole path for a command, as the kernel does for a program. */
#pragma once

#include "client-proxy/metadata/lister.h"

/*
 * Finds the ino at `path` in the mirror, fetching listings as needed. `found` may run before this returns.
 * Its `error` is 0, -ENOENT, -ENOTDIR, or an error of lister_check such as -EACCES or -EHOSTUNREACH.
 */
void path_walk_start(struct lister *lister, struct db *db, const char *path,
		     void (*found)(void *context, int error, uint64_t ino), void *context);
