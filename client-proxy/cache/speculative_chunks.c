#include "client-proxy/cache/speculative_chunks.h"

#include "client-proxy/cache/internal.h"

/* These ranks are negative, so that they never advance the clock of the eviction policy. */
#define LOWEST_ROLE_RANK (-(INT64_C(1) << 32))

uint64_t cache_size_on_disk(uint64_t size)
{
	return (size + CACHE_BLOCK - 1) / CACHE_BLOCK * CACHE_BLOCK;
}

uint64_t cache_speculative_bytes(const struct cache *cache)
{
	return cache->speculative;
}

uint64_t cache_speculative_limit(const struct cache *cache)
{
	uint64_t size = cache->values->cache_size,
		 taken = cache->bytes - cache->speculative + cache->reserved;
	return MIN(portion_of(cache->values->cache_prefetch, size), size - MIN(size, taken));
}

bool cache_can_speculate(const struct cache *cache, uint64_t bytes)
{
	return cache->speculative + bytes <= cache_speculative_limit(cache) && !db_error(cache->db) &&
	       chunk_files_have_room(cache->files, bytes);
}

static int64_t rank_for(bool in_role, uint32_t place)
{
	return (in_role ? 0 : LOWEST_ROLE_RANK) - 1 - place;
}

bool cache_put_speculative(struct cache *cache, struct chunk_key key, const struct chunk *chunk, int64_t cost)
{
	uint64_t size = g_bytes_get_size(chunk->bytes);
	if (!size || cache_has(cache, key) || !cache_can_speculate(cache, cache_size_on_disk(size)))
		return false;
	int protection = cache_protection_of(cache, key.ino);
	if (protection)
		return cache_put(cache, key, chunk, cost);
	cache_drop(cache, key.ino, key.index, key.index + 1);
	return cache_insert(cache, key, chunk, cost, SHIELD_SPECULATIVE, rank_for(false, UINT32_MAX));
}

void cache_rank_speculative(struct cache *cache, uint64_t ino, bool in_role, uint32_t place)
{
	db_run(cache->db, "UPDATE chunks SET rank = ? WHERE ino = ? AND +shield < 0", "ii",
	       rank_for(in_role, place), ino);
}

void cache_drop_speculative(struct cache *cache, uint64_t ino)
{
	cache_remove_rows(cache,
			  db_query(cache->db,
				   "SELECT " ROW_SQL " FROM chunks WHERE ino IN (?1, -?1) AND +shield < 0",
				   "i", ino));
}

void cache_each_file(struct db *db, void (*visit)(void *context, const struct cached_file *file),
		     void *context)
{
	DB_EACH(row, db,
		"SELECT abs(ino), sum(blocks * (is_current AND shield >= 0)),"
		" sum(blocks * (is_current AND shield < 0)), sum(blocks * (NOT is_current AND shield < 0)),"
		" min(rank) >= ? FROM (SELECT ino, shield, rank, " BLOCKS_SQL " AS blocks,"
		" chunks.generation = ifnull(generations.generation, 0) AS is_current"
		" FROM chunks LEFT JOIN generations USING (ino)) GROUP BY abs(ino)",
		"i", LOWEST_ROLE_RANK)
		visit(context,
		      &(struct cached_file){db_column_int(row, 0), CACHE_BLOCK * db_column_int(row, 1),
					    CACHE_BLOCK * db_column_int(row, 2),
					    CACHE_BLOCK * db_column_int(row, 3), db_column_int(row, 4)});
}
