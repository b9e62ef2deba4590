/*
 * How far each folder's listing can be trusted: the `folders` table.
 *
 * A listing is confirmed while its stamp is the current one, so one new stamp doubts them all.
 */
#pragma once

#include "common/base/db.h"

#define STAMP_PARKED INT64_MAX /* the folder has no path or its volume is away, so nobody asks about it */

struct trust {
	bool listed; /* all of its entries were held at some time */
	int64_t stamp;
	int64_t expires; /* by clock_now, or 0 under a callback promise */
	int error;	 /* why the pump could not list it */
};

/* False if the mirror has no such folder. */
bool trust_get(struct db *db, uint64_t folder, struct trust *trust);
void trust_set(struct db *db, uint64_t folder, const struct trust *trust);
void trust_stamp(struct db *db, uint64_t folder, int64_t stamp);

/* Doubts every parked listing: some of them can be asked about again. */
void trust_unpark(struct db *db);

/* How many folders the pump has listed but cannot watch, so that their listings expire. */
int64_t trust_count_unwatched(struct db *db);
