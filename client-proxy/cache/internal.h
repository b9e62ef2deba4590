/* What cache.c shares with old_chunks.c and speculative_chunks.c. They own the tables `chunks` and
 * `generations`. */
#pragma once

#include "client-proxy/cache/cache.h"
#include "client-proxy/cache/chunk_files.h"
#include "predict/idmap.h"

#define ROW_SQL "serial, size, slot, shield, rank"
#define BLOCKS_SQL "(size + 4095) / 4096"

/* The `shield` of a speculative chunk. It sorts first, and has none of the CACHE_PROTECT_ bits. */
enum { SHIELD_SPECULATIVE = -4 };

/* The generation of the file whose ino is the statement's first parameter. */
#define GENERATION_SQL "ifnull((SELECT generation FROM generations WHERE ino = ?1), 0)"

/* Selects that file's confirmed chunks. */
#define CONFIRMED_SQL "ino = ?1 AND generation = " GENERATION_SQL

struct cache {
	struct db *db;
	struct settings *settings;
	const struct values *values;
	struct chunk_files *files;
	struct idmap *protections; /* enum cache_protection bits, by ino */
	uint64_t bytes, pinned, speculative, reserved, evictions, last_serial;
	int policy;
	int64_t clock; /* LRU: the last rank given. GreedyDual-Size: the last rank evicted */
};

/* The enum cache_protection bits of a file. */
int cache_protection_of(const struct cache *cache, uint64_t ino);

/* The base of a new rank. GreedyDual-Size adds the chunk's cost per block to it. */
int64_t cache_next_rank(struct cache *cache);

/* Gives a chunk these enum cache_protection bits, and keeps the counts right. With 0 it stays speculative. */
void cache_set_shield(struct cache *cache, uint64_t serial, int protection);

/* Adds a chunk for which there is room, and whose place is free. Returns false if the disk refuses it. */
bool cache_insert(struct cache *cache, struct chunk_key key, const struct chunk *chunk, int64_t cost,
		  int shield, int64_t rank);

/* Drops the chunks that `query` selects as ROW_SQL. */
void cache_remove_rows(struct cache *cache, sqlite3_stmt *query);
