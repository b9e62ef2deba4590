/* Merges the listings that the pump sends into the mirror. */
#pragma once

#include "client-proxy/metadata/mirror.h"
#include "client-proxy/metadata/volumes.h"

/* Where a listing stands that comes in several records. Starts zeroed. */
struct merge {
	uint64_t folder; /* 0 for a folder that the mirror does not have */
	bool first_sight, had_entries;
	char last[NAME_LENGTH_MAX + 1];
};

/* Takes the entries that follow `listing` in `in`. */
void listings_merge(struct mirror *mirror, struct db *db, const struct volumes *volumes, struct merge *merge,
		    const struct listing *listing, struct reader *in);
