/* Keeps the mirror's listings fetched and fresh: on demand first, and the whole export behind that. */
#pragma once

#include "client-proxy/tree/mirror.h"

struct lister;

/* True while the link is up and every folder has been listed or confirmed since it came up. */
bool lister_is_idle(const struct lister *lister);

/*
 * Finds the ino at `path` in the mirror, fetching listings as need be. `found` may run before this
 * returns; `error` is 0, -ENOENT, -ENOTDIR, -EACCES, or -EHOSTUNREACH if only the desktop could tell.
 */
void lister_resolve(struct lister *lister, const char *path,
		    void (*found)(void *context, int error, uint64_t ino), void *context);
