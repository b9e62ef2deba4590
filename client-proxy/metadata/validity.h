/*
 * Whether each folder's listing in the mirror is still valid: the `folders` table.
 *
 * The lister keeps a generation number, the stamp. A listing is valid while it has the current stamp and
 * has not expired. So raising the stamp marks all listings stale at once, and stamp 0 marks one.
 */
#pragma once

#include "common/base/db.h"

#define STAMP_PARKED INT64_MAX /* parked: the crawl skips it, as it has no path or its volume is absent */
#define STAMP_DEFERRED (INT64_MAX - 1) /* never listed, and the crawl skips it for lack of budget */

struct validity {
	bool listed; /* a complete listing was received at some time */
	int64_t stamp;
	int64_t expires; /* by clock_now; 0 if the pump watches the folder and sends callbacks */
	int error;	 /* why the pump could not list it */
	bool hides;	 /* it also has entries that the pump excludes; stored as `listed` = 2 */
};

/* False if the mirror has no such folder. */
bool validity_get(struct db *db, uint64_t folder, struct validity *validity);
void validity_set(struct db *db, uint64_t folder, const struct validity *validity);

/* Changes only the stamp. */
void validity_stamp(struct db *db, uint64_t folder, int64_t stamp);

/* Marks every parked listing stale, so that the crawl tries it again. */
void validity_unpark(struct db *db);

/* Makes the crawl consider the deferred folders again. Returns whether there were any. */
bool validity_undefer(struct db *db);
bool validity_any_deferred(struct db *db);

/* How many folders the pump has listed but cannot watch, so that their listings expire. */
int64_t validity_count_unwatched(struct db *db);
