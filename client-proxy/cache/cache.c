#include "client-proxy/cache/cache.h"

#include <sodium.h>
#include <string.h>

#include "client-proxy/cache/internal.h"
#include "client-proxy/cache/speculative_chunks.h"
#include "common/base/log.h"
#include "common/base/units.h"

struct row {
	struct chunk_place place;
	int64_t protection, rank;
};

/* Detects corruption, not tampering: the key is public. Poly1305 is the fastest checksum at hand. */
static uint64_t checksum(GBytes *bytes)
{
	static const uint8_t key[crypto_onetimeauth_KEYBYTES] = "stagefs cached chunk checksum 1";
	uint64_t sum[2];
	size_t size;
	const uint8_t *data = g_bytes_get_data(bytes, &size);
	crypto_onetimeauth((uint8_t *)sum, data, size, key);
	return GUINT64_FROM_LE(sum[0]);
}

static struct row read_row(sqlite3_stmt *row)
{
	return (struct row){{db_column_int(row, 0), db_column_int(row, 1), db_column_int(row, 2)},
			    db_column_int(row, 3),
			    db_column_int(row, 4)};
}

/* Adds a chunk to the counts of bytes, or with a `sign` of -1 takes it out. */
static void account(struct cache *cache, uint64_t size, int64_t shield, int sign)
{
	uint64_t bytes = sign * cache_size_on_disk(size);
	cache->bytes += bytes;
	cache->pinned += shield & CACHE_PROTECT_PIN ? bytes : 0;
	cache->speculative += shield < 0 ? bytes : 0;
}

static void remove_row(struct cache *cache, struct row row)
{
	db_run(cache->db, "DELETE FROM chunks WHERE serial = ?", "i", row.place.serial);
	chunk_files_remove(cache->files, row.place);
	account(cache, row.place.size, row.protection, -1);
}

static bool evict_one(struct cache *cache, int below_protection)
{
	struct row victim = {0};
	DB_EACH(row, cache->db,
		"SELECT " ROW_SQL " FROM chunks WHERE shield < ? ORDER BY shield, rank LIMIT 1", "d",
		below_protection)
		victim = read_row(row);
	if (!victim.place.serial || state_is_broken(cache->db))
		return false;
	remove_row(cache, victim);
	cache->evictions++;
	cache->clock = MAX(cache->clock, victim.rank);
	return true;
}

static bool make_room(struct cache *cache, uint64_t bytes, int below_protection)
{
	while (cache->bytes + cache->reserved + bytes > cache->values->cache_size)
		if (!evict_one(cache, below_protection))
			return false;
	return true;
}

/* What the limit leaves, after `bytes` more, for the disk space of chunks that were just dropped. */
static uint64_t spare_max(const struct cache *cache, uint64_t bytes)
{
	uint64_t limit = cache->values->cache_size;
	return limit - MIN(limit, cache->bytes + cache->reserved + bytes);
}

static void keep_to_limit(struct cache *cache)
{
	make_room(cache, 0, CACHE_PROTECT_PIN);
	chunk_files_trim(cache->files, spare_max(cache, 0));
}

int cache_protection_of(const struct cache *cache, uint64_t ino)
{
	return (int)idmap_get(cache->protections, ino);
}

int64_t cache_next_rank(struct cache *cache)
{
	return cache->policy == CACHE_GDS ? cache->clock : ++cache->clock;
}

/* `query` selects ROW_SQL, and then the checksum and the tier. */
static bool load(struct cache *cache, sqlite3_stmt *query, struct chunk *chunk)
{
	uint64_t sum = 0;
	struct row found = {0};
	if (db_step(cache->db, query)) {
		found = read_row(query);
		sum = db_column_int(query, 5);
		chunk->tier = db_column_int(query, 6) % TIERS;
	}
	db_finish(&query);
	if (!found.place.serial)
		return false;
	chunk->bytes = chunk_files_read(cache->files, found.place);
	if (chunk->bytes && checksum(chunk->bytes) == sum)
		return true;
	log_debug("a cached chunk is damaged or missing; it will be fetched again");
	g_clear_pointer(&chunk->bytes, g_bytes_unref);
	remove_row(cache, found);
	return false;
}

bool cache_get(struct cache *cache, struct chunk_key key, struct chunk *chunk)
{
	return load(cache,
		    db_query(cache->db,
			     "SELECT " ROW_SQL ", sum, tier FROM chunks WHERE " CONFIRMED_SQL
			     " AND part = ?2",
			     "ii", key.ino, key.index),
		    chunk);
}

GBytes *cache_read(struct cache *cache, uint64_t serial)
{
	struct chunk chunk = {0};
	load(cache,
	     db_query(cache->db, "SELECT " ROW_SQL ", sum, tier FROM chunks WHERE serial = ?", "i", serial),
	     &chunk);
	return chunk.bytes;
}

uint64_t cache_serial(struct cache *cache, struct chunk_key key)
{
	return db_int(cache->db, "SELECT serial FROM chunks WHERE " CONFIRMED_SQL " AND part = ?2", "ii",
		      key.ino, key.index);
}

bool cache_has(struct cache *cache, struct chunk_key key)
{
	return cache_serial(cache, key);
}

void cache_touch(struct cache *cache, struct chunk_key key)
{
	if (cache->speculative)
		cache->speculative -= cache_size_on_disk(db_int(
			cache->db, "SELECT size FROM chunks WHERE ino = ? AND part = ? AND +shield < 0", "ii",
			key.ino, key.index));
	db_run(cache->db,
	       "UPDATE chunks SET tier = 0, shield = max(shield, 0), rank = ? + ? * cost / (" BLOCKS_SQL
	       ") WHERE ino = ? AND part = ?",
	       "idii", cache_next_rank(cache), cache->policy == CACHE_GDS, key.ino, key.index);
}

static int64_t in_microseconds(int64_t cost)
{
	return cost / 1000 + 1;
}

bool cache_insert(struct cache *cache, struct chunk_key key, const struct chunk *chunk, int64_t cost,
		  int shield, int64_t rank)
{
	uint64_t size = g_bytes_get_size(chunk->bytes);
	uint64_t slot =
		chunk_files_write(cache->files, chunk->bytes, spare_max(cache, cache_size_on_disk(size)));
	if (!slot)
		return false;
	db_run(cache->db,
	       "INSERT INTO chunks VALUES(?2, ?1, ?3, ?4, ?5, ?6, ?7, ?8, ?9, " GENERATION_SQL ", NULL, ?10)",
	       "iiiiididii", key.ino, ++cache->last_serial, key.index, size, checksum(chunk->bytes),
	       chunk->tier, in_microseconds(cost), shield, rank, slot);
	account(cache, size, shield, 1);
	return true;
}

bool cache_put(struct cache *cache, struct chunk_key key, const struct chunk *chunk, int64_t cost)
{
	uint64_t size = g_bytes_get_size(chunk->bytes);
	int protection = cache_protection_of(cache, key.ino);
	cache_drop(cache, key.ino, key.index, key.index + 1);
	if (!size || db_error(cache->db) ||
	    !make_room(cache, cache_size_on_disk(size),
		       protection ? CACHE_PROTECT_PIN : CACHE_PROTECT_BASE) ||
	    !cache_make_disk_room(cache, size))
		return false;
	int64_t credit = cache->policy == CACHE_GDS
				 ? in_microseconds(cost) / (int64_t)(cache_size_on_disk(size) / CACHE_BLOCK)
				 : 0;
	return cache_insert(cache, key, chunk, cost, protection, cache_next_rank(cache) + credit);
}

void cache_remove_rows(struct cache *cache, sqlite3_stmt *query)
{
	g_autoptr(GArray) rows = g_array_new(false, false, sizeof(struct row));
	while (db_step(cache->db, query)) {
		struct row row = read_row(query);
		g_array_append_val(rows, row);
	}
	db_finish(&query);
	for (unsigned i = 0; i < rows->len; i++)
		remove_row(cache, g_array_index(rows, struct row, i));
}

void cache_drop(struct cache *cache, uint64_t ino, uint64_t first, uint64_t end)
{
	cache_remove_rows(cache,
			  db_query(cache->db,
				   "SELECT " ROW_SQL " FROM chunks WHERE ino = ? AND part >= ? AND part < ?",
				   "iii", ino, first, MIN(end, INT64_MAX)));
}

void cache_evict(struct cache *cache, uint64_t ino)
{
	if (!ino)
		cache_remove_rows(
			cache, db_query(cache->db, "SELECT " ROW_SQL " FROM chunks WHERE shield <= 0", ""));
	else if (!cache_protection_of(cache, ino))
		cache_remove_rows(cache,
				  db_query(cache->db, "SELECT " ROW_SQL " FROM chunks WHERE ino IN (?1, -?1)",
					   "i", ino));
}

void cache_flush(struct cache *cache, task_fn done, void *context)
{
	chunk_files_flush(cache->files, done, context);
}

void cache_protect(struct cache *cache, uint64_t ino, enum cache_protection protection, bool on)
{
	int old = cache_protection_of(cache, ino), new = on ? old | (int)protection : old & ~(int)protection;
	if (new == old)
		return;
	idmap_set(cache->protections, ino, new);
	uint64_t bytes = CACHE_BLOCK *
			 db_int(cache->db, "SELECT sum(" BLOCKS_SQL ") FROM chunks WHERE ino = ?", "i", ino);
	if (bytes && cache->speculative)
		cache->speculative -= CACHE_BLOCK * db_int(cache->db,
							   "SELECT sum(" BLOCKS_SQL
							   ") FROM chunks WHERE ino = ? AND +shield < 0",
							   "i", ino);
	if (bytes)
		db_run(cache->db, "UPDATE chunks SET shield = ? WHERE ino = ?", "di", new, ino);
	if (protection == CACHE_PROTECT_PIN)
		cache->pinned += on ? bytes : -bytes;
}

void cache_set_shield(struct cache *cache, uint64_t serial, int protection)
{
	struct row old = {0};
	DB_EACH(row, cache->db, "SELECT " ROW_SQL " FROM chunks WHERE serial = ?", "i", serial)
		old = read_row(row);
	if (MAX(old.protection, 0) == protection)
		return;
	db_run(cache->db, "UPDATE chunks SET shield = ? WHERE serial = ?", "di", protection, serial);
	account(cache, old.place.size, old.protection, -1);
	account(cache, old.place.size, protection, 1);
}

bool cache_is_protected(const struct cache *cache, uint64_t ino)
{
	return cache_protection_of(cache, ino);
}

void cache_reserve(struct cache *cache, uint64_t bytes)
{
	cache->reserved = bytes;
	keep_to_limit(cache);
}

uint64_t cache_room(const struct cache *cache)
{
	uint64_t limit = cache->values->cache_size;
	return MAX(limit - MIN(limit, cache->pinned), MIB);
}

bool cache_make_disk_room(struct cache *cache, uint64_t bytes)
{
	while (!chunk_files_have_room(cache->files, bytes))
		if (!evict_one(cache, CACHE_PROTECT_BASE))
			return false;
	return true;
}

uint64_t cache_file_bytes(struct cache *cache, uint64_t ino)
{
	return db_int(cache->db, "SELECT sum(size) FROM chunks WHERE " CONFIRMED_SQL, "i", ino);
}

uint64_t cache_bytes(const struct cache *cache)
{
	return cache->bytes;
}

uint64_t cache_evictions(const struct cache *cache)
{
	return cache->evictions;
}

static void follow_settings(void *context)
{
	struct cache *cache = context;
	if (cache->policy != cache->values->cache_policy) {
		cache->policy = cache->values->cache_policy;
		cache->clock = db_int(cache->db, "SELECT max(rank) FROM chunks WHERE rank > 0", "");
		if (cache->policy == CACHE_GDS)
			db_run(cache->db,
			       "UPDATE chunks SET rank = ? + cost / (" BLOCKS_SQL ") WHERE shield >= 0", "i",
			       cache->clock);
	}
	keep_to_limit(cache);
}

static bool is_indexed(void *db, uint64_t serial)
{
	return db_int(db, "SELECT 1 FROM chunks WHERE serial = ? AND slot IS NULL", "i", serial);
}

/* Counts the chunks in the index, and forgets those whose slab is gone or cut short. */
static void claim_places(struct cache *cache)
{
	g_autoptr(GArray) lost = g_array_new(false, false, sizeof(uint64_t));
	DB_EACH(query, cache->db, "SELECT " ROW_SQL " FROM chunks", "") {
		struct row row = read_row(query);
		if (chunk_files_claim(cache->files, row.place))
			account(cache, row.place.size, MIN(row.protection, 0), 1);
		else
			g_array_append_val(lost, row.place.serial);
	}
	for (unsigned i = 0; i < lost->len; i++)
		db_run(cache->db, "DELETE FROM chunks WHERE serial = ?", "i",
		       g_array_index(lost, uint64_t, i));
}

struct cache *cache_new(struct loop *loop, const struct state *state, struct settings *settings)
{
	struct db *db = state->db;
	struct cache *cache = g_new(struct cache, 1);
	*cache = (struct cache){
		.db = db,
		.settings = settings,
		.values = settings_values(settings),
		.files = chunk_files_new(loop, state->chunks),
		.protections = idmap_new(),
		.last_serial = db_int(db, "SELECT max(serial) FROM chunks", ""),
		.policy = CACHE_LRU,
		.clock = db_int(db, "SELECT max(rank) FROM chunks WHERE rank > 0", ""),
	};
	claim_places(cache);
	/* The log and the pins protect their files again. Until then, those chunks rank as the newest. */
	db_run(db, "UPDATE chunks SET shield = 0, rank = ? WHERE shield > 0", "i", ++cache->clock);
	if (state->crashed)
		chunk_files_sweep(cache->files, is_indexed, db);
	settings_watch(settings, follow_settings, cache);
	follow_settings(cache);
	return cache;
}

void cache_free(struct cache *cache)
{
	settings_unwatch(cache->settings, cache);
	chunk_files_free(cache->files);
	idmap_free(cache->protections);
	g_free(cache);
}
