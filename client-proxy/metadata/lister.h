/* Keeps the mirror's listings fetched and fresh: on demand first, and the whole export behind that. */
#pragma once

#include "client-proxy/link/link.h"
#include "client-proxy/metadata/inodes.h"
#include "client-proxy/metadata/mirror.h"
#include "client-proxy/metadata/volumes.h"

struct lister;

/* Comes right after the volumes, so that nobody else sees the link up before old listings are in doubt. */
struct lister *lister_new(struct loop *loop, struct db *db, struct mirror *mirror, struct link *link,
			  struct volumes *volumes, const struct inodes *inodes);
void lister_free(struct lister *lister);

/* Hands over each change's result in its place among the news, and says when the lister becomes idle. */
void lister_set_sender(struct lister *lister, void (*result)(void *context, const struct callback *callback),
		       task_fn idle, void *context);

#define LISTING_FOR_EVER DAY

/*
 * Returns 0 if the mirror's entries of `folder` may be used, and for how long in *good_for (unless it
 * is NULL). Otherwise -EAGAIN: call lister_fetch; -EHOSTUNREACH or -EHOSTDOWN: only the desktop, or a volume
 * that is away, could tell; or the desktop's own error. A folder that the desktop does not have counts as
 * listed.
 */
int lister_check(struct lister *lister, uint64_t folder, int64_t *good_for);

/* Whether the mirror has all entries of `folder`, however old. */
bool lister_has(struct lister *lister, uint64_t folder);

/* Asks the pump now. `done` runs, never inside this call, once lister_check has a better answer. */
void lister_fetch(struct lister *lister, uint64_t folder, task_fn done, void *context);

/* Has the listing confirmed before it is used again. */
void lister_doubt(struct lister *lister, uint64_t folder);

/* This laptop's change made `folder` in `parent`, so it is known to be empty. */
void lister_made(struct lister *lister, uint64_t folder, uint64_t parent);

/* True if lister_check would pass every folder that the kernel knows, with no need to ask. */
bool lister_is_certain(const struct lister *lister);

/* True while listings from before the link came up are still being confirmed. */
bool lister_is_catching_up(const struct lister *lister);

/* True while the link is up and every folder has been listed or confirmed since it came up. */
bool lister_is_idle(const struct lister *lister);

/*
 * Finds the ino at `path` in the mirror, fetching listings as need be. `found` may run before this
 * returns; `error` is 0, -ENOENT, -ENOTDIR, -EACCES, or -EHOSTUNREACH if only the desktop could tell.
 */
void lister_resolve(struct lister *lister, const char *path,
		    void (*found)(void *context, int error, uint64_t ino), void *context);
