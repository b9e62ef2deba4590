/*
 * A chunk that is being put together from old chunks, and from what the pump sends for the gaps between them.
 * Nothing here waits for the network.
 */
#pragma once

#include "client-proxy/cache/old_chunks.h"

/* `size` bytes at `offset` of a new chunk are known to equal those at `from` of an old one. */
struct reused_range {
	struct old_chunk source;
	uint32_t from, offset, size;
};

struct chunk_draft;

/* Reads the old chunks. `ranges` are in order and do not overlap. One whose source is gone becomes a gap. */
struct chunk_draft *draft_from_ranges(struct cache *cache, size_t size, const struct reused_range *ranges,
				      unsigned count);

/* For an old chunk that has not been compared: the pump is asked whether the new one starts with it. Or NULL.
 */
struct chunk_draft *draft_from_guess(struct cache *cache, size_t size, struct old_chunk old);

void draft_free(struct chunk_draft *draft);

/* How many bytes the pump may have to send. With 0 there is no need to ask it. */
size_t draft_missing(const struct chunk_draft *draft);

/* The READ_ flag of a request for those bytes, and the fields that go with it. */
uint8_t draft_read_flag(const struct chunk_draft *draft);
void draft_put_request(const struct chunk_draft *draft, GByteArray *out);

/*
 * Completes the chunk with the bytes of the pump's reply, and returns it; or NULL if their length is wrong.
 * Sets *same_as to the serial of an old chunk at any place that equals it whole, or to 0. Call it once.
 */
GBytes *draft_finish(struct chunk_draft *draft, const uint8_t *data, size_t size, uint64_t *same_as);
