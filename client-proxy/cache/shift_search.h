/*
 * Finds old data that has moved, for the chunks of one part that differ from the old ones in their places.
 *
 * It takes two queries. The first has a few samples of the old chunks, and costs about 5 bytes for each chunk
 * sought. Only the surroundings of the samples that are found are then signed in full. So a file that shares
 * nothing with its old version costs next to nothing more. Signing runs on the loop, a few chunks in a turn.
 */
#pragma once

#include "client-proxy/cache/draft.h"
#include "client-proxy/metadata/queries.h"

enum { MATCH_CHUNKS = QUERY_RANGES_MAX }; /* in a part */

struct search_request {
	struct loop *loop;
	struct cache *cache;
	struct queries *queries;
	struct lineage lineage;
	uint64_t first; /* the part's first chunk */
	uint64_t file_size;
	bool sought[MATCH_CHUNKS];
	/* Guesses at how many bytes the data has moved towards the end. No shift at all is always tried. */
	int64_t shifts[2];
	bool edited_in_place; /* most chunks are as they were, so sampling can be skipped */
	bool urgent;

	/* Gets the ranges that were found for the part's chunk `slot`, in order. */
	void (*found)(void *context, unsigned slot, const struct reused_range *range);
	/* Runs once, and never inside a call from outside. `shift` is that of the last range found. */
	void (*done)(void *context, int error, int64_t shift);
	void *context;
};

struct shift_search;

struct shift_search *shift_search_start(const struct search_request *request);

/* Call when a reader has begun to wait for it. */
void shift_search_hurry(struct shift_search *search);

/* Cancels it if it has not ended. It may be called from `done`. */
void shift_search_free(struct shift_search *search);
