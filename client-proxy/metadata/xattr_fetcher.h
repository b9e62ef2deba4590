/*
 * Fetches extended attributes from the pump into xattr_rows.h. Those that a caller waits for go at once. All
 * others that are new or stale follow in the background, so that they can be read offline too.
 */
#pragma once

#include "client-proxy/metadata/mirror.h"
#include "client-proxy/metadata/volumes.h"

struct xattr_fetcher;

struct xattr_fetcher *xattr_fetcher_new(struct loop *loop, struct db *db, struct link *link,
					struct mirror *mirror, struct volumes *volumes);
void xattr_fetcher_free(struct xattr_fetcher *fetcher); /* once the link is down for good */

/*
 * Fetches a node's attributes. `done` runs once, never inside this call. With error 0 the row holds what the
 * desktop had after this call, even if it is stale again. The errors are -EAGAIN if it is worth asking again,
 * -EHOSTUNREACH, -EOPNOTSUPP for an old pump, -ESTALE if the desktop's file is gone, or the desktop's own.
 */
void xattr_fetcher_fetch(struct xattr_fetcher *fetcher, uint64_t ino, void (*done)(void *context, int error),
			 void *context);
