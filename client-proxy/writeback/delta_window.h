/*
 * A few megabytes of an op's data, which are compared with a base in one go. This is the part of delta.h that
 * reads and hashes. A window holds no pointer to its op, so a worker can use it while the log changes.
 */
#pragma once

#include "client-proxy/writeback/extents.h"
#include "common/proto/blocks.h"

enum {
	WINDOW_SIZE = 4 * 1024 * 1024,
	WINDOW_SIZE_MAX = WINDOW_SIZE + WINDOW_SIZE / 8, /* the last one also takes a short rest */
	QUERY_OVERHEAD = 256, /* about the bytes on the link for a query and its answer, without signatures */
};

/* A range of the op's data that also lies in a base. */
struct delta_match {
	struct extent range; /* of at most CHANGE_COPY_MAX bytes */
	uint64_t base_offset;
	uint8_t digest[CHUNK_DIGEST_SIZE];
};

struct delta_window {
	char *path;	     /* of the op's data file */
	int64_t shift;	     /* see extents_shift */
	struct extent span;  /* of the file */
	GArray *ranges;	     /* struct extent: the data in the span */
	uint64_t bytes;	     /* in those ranges */
	uint32_t block_size; /* the least to use; delta_window_sign may raise it */

	/* Set by delta_window_sign. */
	uint64_t plain_cost; /* the bytes that the data takes on the link, after compression */
	GArray *signatures;  /* struct block_signature */
	GArray *offsets;     /* uint64_t: where each of those blocks lies */

	GArray *matches; /* struct delta_match, sorted */
};

/* Takes the op's ranges within `span`, except those shorter than `range_min`. */
struct delta_window *delta_window_new(const struct extents *extents, struct extent span, uint64_t range_min);
void delta_window_free(struct delta_window *window);

/* What a search that finds nothing may cost, in bytes on the link. */
uint64_t delta_window_allowance(const struct delta_window *window);

/* Whether the signatures of all blocks fit in that allowance, with room to look elsewhere too. */
bool delta_window_is_cheap(const struct delta_window *window);

/* Adds matches, without their digests: for one range, or for the pump's answer about all blocks. */
void delta_window_add(struct delta_window *window, struct extent range, uint64_t base_offset);
void delta_window_add_runs(struct delta_window *window, const struct block_run *runs, size_t count);

/*
 * These read the data file, so run them on a worker. The first signs the blocks, and the second fills in the
 * digests of the matches. After a read error there are no blocks, or no matches.
 */
void delta_window_sign(struct delta_window *window);
void delta_window_digest(struct delta_window *window);
