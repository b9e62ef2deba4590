/* The chunk cache on disk: checksummed, and under a hard limit that it shares with unsent data. */
#pragma once

#include "client-proxy/cache/chunk.h"
#include "client-proxy/settings/settings.h"
#include "client-proxy/state/state.h"

#define CACHE_SCHEMA                                                                                       \
	"CREATE TABLE chunks(serial INTEGER PRIMARY KEY, ino, part, size, sum, tier, cost, shield, rank);" \
	"CREATE UNIQUE INDEX chunks_by_file ON chunks(ino, part);"                                         \
	"CREATE INDEX chunks_by_rank ON chunks(shield, rank);"

struct cache;

struct cache *cache_new(struct loop *loop, const struct state *state, struct settings *settings);
void cache_free(struct cache *cache);

/* On success the caller unrefs chunk->bytes. A damaged chunk is dropped, and is a miss. */
bool cache_get(struct cache *cache, struct chunk_key key, struct chunk *chunk);
bool cache_has(struct cache *cache, struct chunk_key key);

/* Notes that a reader has had the chunk. */
void cache_touch(struct cache *cache, struct chunk_key key);

/* `cost` is the time that fetching it again would take. Returns false if there is no room. */
bool cache_put(struct cache *cache, struct chunk_key key, const struct chunk *chunk, int64_t cost);

/* Drops the file's chunks from `first` up to but not including `end`. */
void cache_drop(struct cache *cache, uint64_t ino, uint64_t first, uint64_t end);

/* Drops what is not shielded of one file, or with 0 of all. */
void cache_evict(struct cache *cache, uint64_t ino);

/* Calls `done` once the disk shows all that was put and dropped. */
void cache_flush(struct cache *cache, task_fn done, void *context);

/* The base of an unsent change goes only when nothing else is left; a pinned file never does. */
enum shield { SHIELD_BASE = 1, SHIELD_PIN = 2 };
void cache_shield(struct cache *cache, uint64_t ino, enum shield shield, bool on);
bool cache_is_shielded(const struct cache *cache, uint64_t ino);

/* Gives way to so many bytes of unsent data. */
void cache_reserve(struct cache *cache, uint64_t bytes);

/* How much unsent data there is room for. */
uint64_t cache_room(const struct cache *cache);

/* Evicts until the disk has `bytes` to spare, and returns whether it has. */
bool cache_yield_disk(struct cache *cache, uint64_t bytes);

uint64_t cache_file_bytes(struct cache *cache, uint64_t ino);
uint64_t cache_bytes(const struct cache *cache); /* in disk blocks, without unsent data */
uint64_t cache_evictions(const struct cache *cache);
