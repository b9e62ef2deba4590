/*
 * Merges a folder listing from the pump into the mirror. Both are sorted by name, so one pass adds, updates
 * and removes entries. Only the lister uses this.
 */
#pragma once

#include "client-proxy/metadata/mirror.h"
#include "client-proxy/metadata/volumes.h"

/* Progress through a listing, which may span several records. Starts zeroed. */
struct merge {
	uint64_t folder; /* 0 for a folder that the mirror does not have */
	bool first_listing, had_entries;
	char last[NAME_LENGTH_MAX + 1];
};

/* Reads the entries that follow the header `listing` in `in`, and applies them. Bad input fails `in`. */
void listings_merge(struct mirror *mirror, struct db *db, const struct volumes *volumes, struct merge *merge,
		    const struct listing *listing, struct reader *in);
