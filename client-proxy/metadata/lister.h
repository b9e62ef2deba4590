/*
 * Fetches folder listings from the pump into the mirror, and keeps them valid. Folders that a caller waits
 * for go first. A background crawl lists the rest of the export, as far as listing_budget.h lets it. While
 * listing.background is off, the crawl only revalidates the folders that have been listed.
 *
 * The lister also applies the pump's callbacks (its reports of changes on the desktop) to the mirror. When
 * callbacks may have been missed, it marks the listings stale and revalidates them by digest. Everything
 * runs on the loop's thread, and nothing blocks on the network.
 */
#pragma once

#include "client-proxy/link/link.h"
#include "client-proxy/metadata/inodes.h"
#include "client-proxy/metadata/listing_budget.h"
#include "client-proxy/metadata/volumes.h"
#include "client-proxy/settings/settings.h"

struct lister;

/*
 * Create it right after the volumes. Link observers run in order, and the lister must mark old listings
 * stale before any other module sees the link come up.
 */
struct lister *lister_new(struct loop *loop, struct db *db, struct mirror *mirror, struct link *link,
			  struct volumes *volumes, const struct inodes *inodes, struct settings *settings);
void lister_free(struct lister *lister);

/*
 * Registers the write-back sender. `result` gets each callback that carries the result of one of our
 * changes, in order with the other callbacks. `idle` is called whenever lister_is_idle becomes true.
 * `has_unsent` tells whether the log has ops.
 */
void lister_set_sender(struct lister *lister, void (*result)(void *context, const struct callback *callback),
		       task_fn idle, bool (*has_unsent)(void *context), void *context);

/* The lifetime reported for a listing that has no expiry, because the pump watches the folder. */
#define LISTING_FOR_EVER DAY

/*
 * Returns 0 if the mirror's entries of `folder` may be used, and sets *good_for (unless NULL) to how long.
 * A folder that the desktop does not have counts as listed.
 *
 * Returns -EAGAIN if the caller should call lister_fetch and check again. If the folder was never listed,
 * returns -EHOSTUNREACH when the pump is out of reach, and -EHOSTDOWN when its volume is absent. Any other
 * error is the desktop's own, or -EIO for a broken database.
 */
int lister_check(struct lister *lister, uint64_t folder, int64_t *good_for);

/* Whether the mirror has all entries of `folder`, however old. */
bool lister_has(struct lister *lister, uint64_t folder);

/* Requests the listing at once. `done` runs later, never inside this call; then call lister_check again. */
void lister_fetch(struct lister *lister, uint64_t folder, task_fn done, void *context);

/* Marks the listing stale, so that it is revalidated before its next use. The crawl lists it in any case. */
void lister_invalidate(struct lister *lister, uint64_t folder);

/* Has the crawl list these trees even past listing.limit. Replaces what `owner` wanted before. */
void lister_want_trees(struct lister *lister, enum wanted_by owner, const char *const *paths);

/* About how many files and folders the mirror has. */
uint64_t lister_entries(const struct lister *lister);

/* Call when the pump has applied our mkdir of `folder` in `parent`. Records a valid, empty listing. */
void lister_note_mkdir(struct lister *lister, uint64_t folder, uint64_t parent);

/* True if lister_check would pass every folder that the kernel knows, with no need to ask. */
bool lister_all_valid(const struct lister *lister);

/* A folder that the kernel knows, and whose listing may have missed a callback; or 0. */
uint64_t lister_stale_known_folder(const struct lister *lister);

/* True while listings from before the link came up are still being revalidated. */
bool lister_is_catching_up(const struct lister *lister);

/* True while the link is up and every folder has been listed, revalidated or deferred since it came up. */
bool lister_is_idle(const struct lister *lister);

/* Call when waiting for lister_is_idle. The crawl then runs to its end even if listing.background is off. */
void lister_need_all(struct lister *lister);
