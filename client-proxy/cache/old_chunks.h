/*
 * The part of the disk cache that keeps chunks after their file has changed.
 *
 * Each file has a generation, which counts its changes, and each chunk records the generation that it was
 * fetched or confirmed for. Raising the file's number thus makes all its chunks old at once. An old chunk is
 * never shown to a reader and does not count as cached. matcher.h finds out what it is still good for.
 *
 * When a new chunk takes an old one's place, the old one can be set aside, because shifted data may still
 * need it. It is then filed under the negated ino, and has no protection from eviction.
 */
#pragma once

#include "client-proxy/cache/cache.h"

/* A chunk's `digest` is NULL until somebody needs it. A file with no row in `generations` is at 0, and has
 * never had an old chunk. */
#define OLD_CHUNKS_SCHEMA                                     \
	"ALTER TABLE chunks ADD COLUMN generation DEFAULT 0;" \
	"ALTER TABLE chunks ADD COLUMN digest;"               \
	"CREATE TABLE generations(ino INTEGER PRIMARY KEY, generation);"

uint64_t cache_generation(struct cache *cache, uint64_t ino);

/* Makes all the file's chunks old. */
void cache_outdate(struct cache *cache, uint64_t ino);

/* Whether the file has any chunk, old or not. */
bool cache_has_any(struct cache *cache, uint64_t ino);

/* The bytes of the file's old chunks, counted up to `max`. */
uint64_t cache_old_bytes(struct cache *cache, uint64_t ino, uint64_t max);

/* The first index from `index` on at which the file has an old chunk and no confirmed one, or UINT64_MAX. */
uint64_t cache_next_unconfirmed(struct cache *cache, uint64_t ino, uint64_t index);

struct old_chunk {
	uint64_t serial; /* names these bytes for as long as the mount runs; 0 means none */
	uint64_t index;
	uint32_t size;
	bool is_spare; /* no other file shows these bytes */
};

/* Where to look for a file's earlier content: the file itself, and then its predecessors, latest first. */
enum { LINEAGE_MAX = 5 };
struct lineage {
	uint64_t inos[LINEAGE_MAX];
	bool is_named[LINEAGE_MAX];
	unsigned count;
};

/* It lists only files that have chunks to offer, except that the first is always `ino`. */
struct lineage cache_lineage(struct cache *cache, uint64_t ino);

/* Whether the file has ever had an old chunk, or has a predecessor. If not, there is nothing to look for. */
bool cache_has_history(struct cache *cache, uint64_t ino);

/* The latest of the earlier chunks at `index`. */
struct old_chunk cache_find_old(struct cache *cache, const struct lineage *lineage, uint64_t index);

/* The earlier chunk that lies farthest into the file. It hints at what the file's size was. */
struct old_chunk cache_last_old(struct cache *cache, const struct lineage *lineage);

/* The chunk_digest of the first `size` bytes. False if the chunk is gone or damaged. */
bool cache_digest(struct cache *cache, uint64_t serial, uint32_t size, uint8_t digest[CHUNK_DIGEST_SIZE]);

/*
 * Call when an old chunk has proved equal to the whole of the chunk at `key`. Returns false, and does
 * nothing, if it is gone or belongs to another file.
 */
bool cache_confirm(struct cache *cache, struct chunk_key key, uint64_t serial);

/* Sets aside the file's chunks from `first` up to but not including `end`, if they are old. */
void cache_set_aside(struct cache *cache, uint64_t ino, uint64_t first, uint64_t end);

/* Makes a chunk the next to be evicted. */
void cache_demote(struct cache *cache, uint64_t serial);

/* Drops the file's old chunks. */
void cache_drop_old(struct cache *cache, uint64_t ino);

/* Call when a node has gone. Its chunks become old chunks of `successor`, or with 0 are dropped. */
void cache_bequeath(struct cache *cache, uint64_t ino, uint64_t successor);
