#include "client-proxy/surrogates/used_parts.h"

#include "common/base/clock.h"
#include "common/proto/estimates.h"

#define IN_USE_FOR (7 * DAY)
#define NOTE_EVERY (10 * SECOND)
#define PRUNE_EVERY (10 * MINUTE)

enum { NOTED_MAX = 1024, ROWS_MAX = 16 * 1024 };

struct used_parts {
	struct db *db;
	GHashTable *noted; /* hashes of the parts that were recorded since `noted_since` */
	int64_t noted_since, prune_at;
};

static void prune(struct db *db)
{
	db_run(db,
	       "DELETE FROM used_parts WHERE time <= max(?, ifnull((SELECT time FROM used_parts ORDER BY "
	       "time DESC LIMIT 1 OFFSET ?), 0))",
	       "id", clock_wall() - IN_USE_FOR, ROWS_MAX);
}

bool used_parts_note(struct used_parts *used, uint64_t ino, uint64_t offset)
{
	int64_t now = clock_now();
	uint64_t part = offset / PART_SIZE;
	if (now - used->noted_since > NOTE_EVERY) {
		g_hash_table_remove_all(used->noted);
		used->noted_since = now;
	}
	if (g_hash_table_size(used->noted) >= NOTED_MAX ||
	    !g_hash_table_add(used->noted, GSIZE_TO_POINTER((gsize)(ino * 0x9e3779b97f4a7c15 + part))))
		return false;
	if (now >= used->prune_at) {
		prune(used->db);
		used->prune_at = now + PRUNE_EVERY;
	}
	db_run(used->db,
	       "INSERT INTO used_parts VALUES(?1, ?2, ?3, ?4)"
	       " ON CONFLICT(ino, part) DO UPDATE SET first_chunk = min(first_chunk, ?3), time = ?4",
	       "iiii", ino, part, offset % PART_SIZE / CHUNK_SIZE, clock_wall());
	return true;
}

GArray *used_parts_of(struct db *db, uint64_t ino)
{
	GArray *parts = g_array_new(FALSE, FALSE, sizeof(struct used_part));
	DB_EACH(row, db,
		"SELECT part, first_chunk, time FROM used_parts WHERE ino = ? AND time > ? ORDER BY time "
		"DESC",
		"ii", ino, clock_wall() - IN_USE_FOR) {
		struct used_part used = {db_column_int(row, 0),
					 (uint64_t)db_column_int(row, 1) % PART_CHUNKS_MAX,
					 db_column_int(row, 2)};
		g_array_append_val(parts, used);
	}
	return parts;
}

void used_parts_each_file(struct db *db, void (*visit)(void *context, uint64_t ino, uint64_t cost),
			  void *context)
{
	DB_EACH(row, db,
		"SELECT ino, count(*) FROM used_parts WHERE time > ? GROUP BY ino ORDER BY max(time) DESC",
		"i", clock_wall() - IN_USE_FOR)
		visit(context, db_column_int(row, 0), db_column_int(row, 1) * placement_estimate(PART_SIZE));
}

struct used_parts *used_parts_new(struct db *db)
{
	struct used_parts *used = g_new(struct used_parts, 1);
	*used = (struct used_parts){.db = db, .noted = g_hash_table_new(NULL, NULL)};
	return used;
}

void used_parts_free(struct used_parts *used)
{
	g_hash_table_unref(used->noted);
	g_free(used);
}
