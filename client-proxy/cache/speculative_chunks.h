/*
 * The part of the disk cache that holds what the predictors expect to be read.
 *
 * Such a chunk is speculative until it is read or protected. It is stored only in free room, within
 * cache.prefetch, and it is evicted before any other chunk. Sizes here are in whole disk blocks.
 */
#pragma once

#include "client-proxy/cache/cache.h"

/* The room that `size` bytes of a file take. */
uint64_t cache_size_on_disk(uint64_t size);

/* How much speculative chunks take, and how much they may take without evicting another chunk. */
uint64_t cache_speculative_bytes(const struct cache *cache);
uint64_t cache_speculative_limit(const struct cache *cache);

/* Whether `bytes` more would fit both that limit and the disk. */
bool cache_can_speculate(const struct cache *cache, uint64_t bytes);

/* Like cache_put, but it evicts nothing. */
bool cache_put_speculative(struct cache *cache, struct chunk_key key, const struct chunk *chunk,
			   int64_t cost);

/* Orders the file's speculative chunks for eviction, by its place in the plan. Those of roles go last. */
void cache_rank_speculative(struct cache *cache, uint64_t ino, bool in_role, uint32_t place);

/* Drops the file's speculative chunks, old or not. */
void cache_drop_speculative(struct cache *cache, uint64_t ino);

struct cached_file {
	uint64_t ino;
	uint64_t ordinary, speculative; /* of its current content */
	uint64_t old_speculative;
	bool ranks_as_role;
};

/* Visits each file that has a chunk. Another thread may call it with its own database connection. */
void cache_each_file(struct db *db, void (*visit)(void *context, const struct cached_file *file),
		     void *context);
