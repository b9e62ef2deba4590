#include "client-proxy/cache/digests.h"

enum { DIGESTS_MAX = 256 * 1024, PRUNE_EVERY = 1024, SPARED_CHUNKS_COMPARED = 8 };

struct digests digests_open(struct db *db)
{
	return (struct digests){db, db_int(db, "SELECT 1 FROM digests", "")};
}

bool digests_contradict(const struct digests *digests, struct chunk_key key, GBytes *bytes)
{
	if (!db_int(digests->db, "SELECT 1 FROM digests WHERE ino = ? AND part = ?", "ii", key.ino,
		    key.index))
		return false;
	uint8_t digest[CHUNK_DIGEST_SIZE];
	chunk_digest(g_bytes_get_data(bytes, NULL), g_bytes_get_size(bytes), digest);
	return !db_int(digests->db, "SELECT 1 FROM digests WHERE ino = ? AND part = ? AND digest = ?", "iib",
		       key.ino, key.index, digest, sizeof digest);
}

void digests_note(struct digests *digests, struct chunk_key key, GBytes *bytes, bool replace)
{
	uint8_t digest[CHUNK_DIGEST_SIZE];
	chunk_digest(g_bytes_get_data(bytes, NULL), g_bytes_get_size(bytes), digest);
	int64_t age = db_int(digests->db, "SELECT max(age) FROM digests", "") + 1;
	db_run(digests->db,
	       replace ? "REPLACE INTO digests VALUES(?, ?, ?, ?)"
		       : "INSERT OR IGNORE INTO digests VALUES(?, ?, ?, ?)",
	       "iiib", age, key.ino, key.index, digest, sizeof digest);
	if (age % PRUNE_EVERY == 0)
		db_run(digests->db, "DELETE FROM digests WHERE age <= ?", "i", age - DIGESTS_MAX);
	digests->any = true;
}

void digests_drop(struct digests *digests, uint64_t ino, uint64_t first, uint64_t end)
{
	if (digests->any && first < end)
		db_run(digests->db, "DELETE FROM digests WHERE ino = ? AND part >= ? AND part < ?", "iii",
		       ino, first, MIN(end, INT64_MAX));
}

void digests_put(const struct digests *digests, uint64_t ino, destroys_fn destroys, const void *context,
		 GByteArray *out)
{
	if (!digests->any)
		return;
	unsigned count = 0, spared = 0;
	DB_EACH(row, digests->db, "SELECT part, digest FROM digests WHERE ino = ? ORDER BY part", "i", ino) {
		size_t size;
		uint64_t index = db_column_int(row, 0);
		const void *digest = db_column_blob(row, 1, &size);
		if (size != CHUNK_DIGEST_SIZE ||
		    (!destroys(context, index) && spared++ >= SPARED_CHUNKS_COMPARED))
			continue;
		wire_put_u64(out, index);
		wire_put_raw(out, digest, size);
		if (++count == CHANGE_DIGESTS_MAX)
			break;
	}
}
