/*
 * Merges a folder listing from the pump into the mirror. Both are sorted by name, so one pass adds, updates
 * and removes entries. Only the lister uses this.
 */
#pragma once

#include "client-proxy/metadata/mirror.h"
#include "client-proxy/metadata/volumes.h"

/* Progress through a listing. A long one arrives in several pieces. Starts zeroed. */
struct merge {
	uint64_t folder;    /* 0 for a folder that the mirror does not have */
	bool first_listing; /* the folder was never listed before */
	bool had_entries;   /* the mirror has old entries, which may need removing */
	char last[NAME_LENGTH_MAX + 1];
};

/*
 * Applies the folder's own attributes, and the entries that follow the header `listing` in `in`. With
 * LISTING_SAME the entries stay as they are. Bad input fails `in`.
 */
void listings_merge(struct mirror *mirror, struct db *db, const struct volumes *volumes, struct merge *merge,
		    const struct listing *listing, struct reader *in);
