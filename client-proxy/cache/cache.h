/*
 * The chunk cache on disk. The `chunks` table indexes it, and chunk_files.h stores the data. Every chunk
 * has a checksum. Chunks and unsent data share one hard limit, cache.size, and eviction is LRU or
 * GreedyDual-Size. Lookups here see only chunks that are confirmed for the file's current content;
 * old_chunks.h has the others.
 *
 * Call everything on the loop's thread. It blocks on the local disk.
 */
#pragma once

#include "client-proxy/cache/chunk.h"
#include "client-proxy/settings/settings.h"
#include "client-proxy/state/state.h"

/*
 * `part` is the chunk's index in its file, and `shield` holds CACHE_PROTECT_ bits, or is negative for a
 * speculative chunk (speculative_chunks.h). Low ranks are evicted first.
 */
#define CACHE_SCHEMA                                                                                       \
	"CREATE TABLE chunks(serial INTEGER PRIMARY KEY, ino, part, size, sum, tier, cost, shield, rank);" \
	"CREATE UNIQUE INDEX chunks_by_file ON chunks(ino, part);"                                         \
	"CREATE INDEX chunks_by_rank ON chunks(shield, rank);"
#define CACHE_SLOTS_SCHEMA "ALTER TABLE chunks ADD COLUMN slot;"

struct cache;

/* Borrows its arguments. After a crash, it frees whatever the index does not list. */
struct cache *cache_new(struct loop *loop, const struct state *state, struct settings *settings);
void cache_free(struct cache *cache);

/* On success the caller unrefs chunk->bytes. A damaged chunk is dropped, and is a miss. */
bool cache_get(struct cache *cache, struct chunk_key key, struct chunk *chunk);
bool cache_has(struct cache *cache, struct chunk_key key);

/* The serial number of the chunk, or 0; and the bytes of any chunk by that number, or NULL. */
uint64_t cache_serial(struct cache *cache, struct chunk_key key);
GBytes *cache_read(struct cache *cache, uint64_t serial);

/* Records a use of the chunk, for the eviction policy. */
void cache_touch(struct cache *cache, struct chunk_key key);

/*
 * Stores a chunk, evicting others as needed. `cost` is the time that fetching it again would take. Returns
 * false if there is no room.
 */
bool cache_put(struct cache *cache, struct chunk_key key, const struct chunk *chunk, int64_t cost);

/* Drops the file's chunks, old or not, from `first` up to but not including `end`. */
void cache_drop(struct cache *cache, uint64_t ino, uint64_t first, uint64_t end);

/* Drops the file's chunks unless it is protected. With `ino` 0, does so for every file. */
void cache_evict(struct cache *cache, uint64_t ino);

/* Calls `done` once the chunks that were dropped so far take no disk space. */
void cache_flush(struct cache *cache, task_fn done, void *context);

/*
 * Protection from eviction. A file that an unsent change is based on is evicted only when no unprotected
 * chunk is left. A pinned file is never evicted. Protection lasts until the unmount.
 */
enum cache_protection { CACHE_PROTECT_BASE = 1, CACHE_PROTECT_PIN = 2 };
void cache_protect(struct cache *cache, uint64_t ino, enum cache_protection protection, bool on);
bool cache_is_protected(const struct cache *cache, uint64_t ino);

/* Sets how much of the limit unsent data takes, and evicts chunks to make room for it. */
void cache_reserve(struct cache *cache, uint64_t bytes);

/* The most unsent data that fits: the limit less pinned chunks, and at least 1 MiB. */
uint64_t cache_room(const struct cache *cache);

/* Evicts unprotected chunks until the disk has `bytes` free. Returns whether it succeeded. */
bool cache_make_disk_room(struct cache *cache, uint64_t bytes);

/* Statistics: the cached bytes of one file, the size of the cache, and evictions since the mount began. */
uint64_t cache_file_bytes(struct cache *cache, uint64_t ino);
uint64_t cache_bytes(const struct cache *cache); /* in disk blocks, without unsent data */
uint64_t cache_evictions(const struct cache *cache);
