#include "client-proxy/cache/old_chunks.h"

#include <string.h>

#include "client-proxy/cache/internal.h"
#include "client-proxy/metadata/mirror.h"
#include "client-proxy/metadata/successors.h"

enum {
	CHAIN_STEPS_MAX = 16,
	LAST_ROWS_MAX = 256, /* read-ahead may have put nearly this many new chunks beyond the last old one */
};

/* No file is at this generation. Chunks that are set aside have it. */
#define NEVER_SQL "-1"

static uint64_t aside(uint64_t ino)
{
	return -ino;
}

uint64_t cache_generation(struct cache *cache, uint64_t ino)
{
	return db_int(cache->db, "SELECT generation FROM generations WHERE ino = ?", "i", ino);
}

bool cache_has_any(struct cache *cache, uint64_t ino)
{
	return db_int(cache->db, "SELECT 1 FROM chunks WHERE ino IN (?1, -?1)", "i", ino);
}

void cache_outdate(struct cache *cache, uint64_t ino)
{
	db_run(cache->db, "REPLACE INTO generations VALUES(?1, " GENERATION_SQL " + 1)", "i", ino);
}

uint64_t cache_old_bytes(struct cache *cache, uint64_t ino, uint64_t max)
{
	uint64_t bytes = db_int(cache->db,
				"SELECT sum(size) FROM (SELECT size FROM chunks WHERE ino IN (?1, -?1)"
				" AND generation != " GENERATION_SQL " LIMIT ?2)",
				"ii", ino, chunk_count(max) + 1);
	return MIN(bytes, max);
}

uint64_t cache_next_unconfirmed(struct cache *cache, uint64_t ino, uint64_t index)
{
	uint64_t next = UINT64_MAX;
	for (int i = 0; i < 2; i++)
		DB_EACH(row, cache->db,
			"SELECT part FROM chunks AS old WHERE ino = ?2 AND part >= ?3 AND NOT EXISTS"
			" (SELECT 1 FROM chunks WHERE " CONFIRMED_SQL
			" AND part = old.part) ORDER BY part LIMIT 1",
			"iii", ino, i ? aside(ino) : ino, index)
			next = MIN(next, (uint64_t)db_column_int(row, 0));
	return next;
}

static bool has_had_old(struct cache *cache, uint64_t ino)
{
	return db_int(cache->db, "SELECT 1 FROM generations WHERE ino = ?", "i", ino);
}

bool cache_has_history(struct cache *cache, uint64_t ino)
{
	return has_had_old(cache, ino) || predecessor_of(cache->db, ino);
}

struct lineage cache_lineage(struct cache *cache, uint64_t ino)
{
	struct lineage lineage = {.inos = {ino}, .count = 1};
	for (int step = 0;
	     step < CHAIN_STEPS_MAX && lineage.count < LINEAGE_MAX && (ino = predecessor_of(cache->db, ino));
	     step++) {
		if (!cache_has_any(cache, ino))
			continue;
		lineage.is_named[lineage.count] = mirror_parent(cache->db, ino);
		lineage.inos[lineage.count++] = ino;
	}
	return lineage;
}

struct old_chunk cache_find_old(struct cache *cache, const struct lineage *lineage, uint64_t index)
{
	for (unsigned i = 0; i < lineage->count; i++)
		DB_EACH(row, cache->db,
			"SELECT serial, size FROM chunks WHERE ino IN (?1, -?1) AND part = ?2"
			" AND (?3 OR generation != " GENERATION_SQL ") ORDER BY ino DESC",
			"iid", lineage->inos[i], index, i > 0)
			return (struct old_chunk){db_column_int(row, 0), index,
						  MIN((uint64_t)db_column_int(row, 1), CHUNK_SIZE),
						  !lineage->is_named[i]};
	return (struct old_chunk){0};
}

struct old_chunk cache_last_old(struct cache *cache, const struct lineage *lineage)
{
	for (unsigned i = 0; i < lineage->count; i++) {
		int64_t last = -1;
		for (int set = 0; set < 2; set++)
			DB_EACH(row, cache->db,
				"SELECT part FROM (SELECT part, generation FROM chunks WHERE ino = ?2 ORDER "
				"BY part DESC LIMIT ?3)"
				" WHERE ?4 OR generation != " GENERATION_SQL " ORDER BY part DESC LIMIT 1",
				"iidd", lineage->inos[i], set ? aside(lineage->inos[i]) : lineage->inos[i],
				LAST_ROWS_MAX, i > 0)
				last = MAX(last, db_column_int(row, 0));
		if (last >= 0)
			return cache_find_old(cache, lineage, last);
	}
	return (struct old_chunk){0};
}

bool cache_digest(struct cache *cache, uint64_t serial, uint32_t size, uint8_t digest[CHUNK_DIGEST_SIZE])
{
	DB_EACH(row, cache->db, "SELECT digest FROM chunks WHERE serial = ? AND size = ?", "id", serial,
		size) {
		size_t length;
		const void *known = db_column_blob(row, 0, &length);
		if (length == CHUNK_DIGEST_SIZE) {
			memcpy(digest, known, length);
			return true;
		}
	}
	g_autoptr(GBytes) bytes = cache_read(cache, serial);
	if (!bytes || g_bytes_get_size(bytes) < size)
		return false;
	chunk_digest(g_bytes_get_data(bytes, NULL), size, digest);
	db_run(cache->db, "UPDATE chunks SET digest = ? WHERE serial = ? AND size = ?", "bid", digest,
	       (size_t)CHUNK_DIGEST_SIZE, serial, size);
	return true;
}

bool cache_confirm(struct cache *cache, struct chunk_key key, uint64_t serial)
{
	uint64_t owner = db_int(cache->db, "SELECT ino FROM chunks WHERE serial = ? AND part = ?", "ii",
				serial, key.index);
	if (owner != key.ino && owner != aside(key.ino))
		return false;
	if (owner != key.ino) {
		cache_drop(cache, key.ino, key.index, key.index + 1);
		cache_set_shield(cache, serial, cache_protection_of(cache, key.ino));
	}
	db_run(cache->db,
	       "UPDATE chunks SET ino = ?1, generation = " GENERATION_SQL
	       ", tier = 0, rank = CASE rank WHEN 0 THEN ?2 ELSE rank END WHERE serial = ?3",
	       "iii", key.ino, cache_next_rank(cache), serial);
	return true;
}

void cache_set_aside(struct cache *cache, uint64_t ino, uint64_t first, uint64_t end)
{
	g_autoptr(GArray) chunks = g_array_new(false, false, sizeof(struct old_chunk));
	DB_EACH(row, cache->db,
		"SELECT serial, part FROM chunks WHERE ino = ?1 AND part >= ?2 AND part < ?3"
		" AND generation != " GENERATION_SQL,
		"iii", ino, first, MIN(end, INT64_MAX)) {
		struct old_chunk old = {.serial = db_column_int(row, 0), .index = db_column_int(row, 1)};
		g_array_append_val(chunks, old);
	}
	for (unsigned i = 0; i < chunks->len; i++) {
		const struct old_chunk *old = &g_array_index(chunks, struct old_chunk, i);
		cache_drop(cache, aside(ino), old->index, old->index + 1);
		cache_set_shield(cache, old->serial, 0);
		db_run(cache->db, "UPDATE chunks SET ino = ?, generation = " NEVER_SQL " WHERE serial = ?",
		       "ii", aside(ino), old->serial);
	}
}

void cache_demote(struct cache *cache, uint64_t serial)
{
	db_run(cache->db, "UPDATE chunks SET rank = 0 WHERE serial = ?", "i", serial);
}

void cache_drop_old(struct cache *cache, uint64_t ino)
{
	cache_set_aside(cache, ino, 0, UINT64_MAX);
	cache_drop(cache, aside(ino), 0, UINT64_MAX);
}

void cache_bequeath(struct cache *cache, uint64_t ino, uint64_t successor)
{
	bool may_have_aside = has_had_old(cache, ino);
	cache_protect(cache, ino, CACHE_PROTECT_PIN, false);
	for (int i = 0; i < (may_have_aside ? 2 : 1); i++) {
		uint64_t from = i ? aside(ino) : ino;
		if (successor)
			db_run(cache->db,
			       "UPDATE OR IGNORE chunks SET ino = ?, generation = " NEVER_SQL
			       ", shield = min(shield, 0) WHERE ino = ?",
			       "ii", aside(successor), from);
		cache_drop(cache, from, 0, UINT64_MAX);
	}
	if (may_have_aside)
		db_run(cache->db, "DELETE FROM generations WHERE ino = ?", "i", ino);
	if (successor && cache_has_any(cache, successor))
		db_run(cache->db, "INSERT OR IGNORE INTO generations VALUES(?, 0)", "i", successor);
}
