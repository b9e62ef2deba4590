#include "client-proxy/cache/digests.h"

#include <string.h>

enum { DIGESTS_MAX = 256 * 1024, PRUNE_EVERY = 1024, SPARED_CHUNKS_COMPARED = 8 };

struct digests digests_open(struct db *db)
{
	return (struct digests){db, db_int(db, "SELECT 1 FROM digests", "")};
}

bool digests_exist(const struct digests *digests, uint64_t ino)
{
	return digests->any && db_int(digests->db, "SELECT 1 FROM digests WHERE ino = ?", "i", ino);
}

bool digests_contradict(const struct digests *digests, struct chunk_key key, const uint8_t *digest)
{
	return db_int(digests->db, "SELECT 1 FROM digests WHERE ino = ? AND part = ? AND digest != ?", "iib",
		      key.ino, key.index, digest, (size_t)CHUNK_DIGEST_SIZE);
}

bool digests_get(const struct digests *digests, struct chunk_key key, uint64_t generation,
		 uint8_t digest[CHUNK_DIGEST_SIZE])
{
	if (!digests->any)
		return false;
	DB_EACH(row, digests->db, "SELECT digest FROM digests WHERE ino = ? AND part = ? AND generation = ?",
		"iii", key.ino, key.index, generation) {
		size_t size;
		const void *stored = db_column_blob(row, 0, &size);
		if (size == CHUNK_DIGEST_SIZE) {
			memcpy(digest, stored, size);
			return true;
		}
	}
	return false;
}

void digests_note(struct digests *digests, struct chunk_key key, uint64_t generation, const uint8_t *digest)
{
	int64_t age = db_int(digests->db, "SELECT max(age) FROM digests", "") + 1;
	db_run(digests->db, "REPLACE INTO digests VALUES(?, ?, ?, ?, ?)", "iiibi", age, key.ino, key.index,
	       digest, (size_t)CHUNK_DIGEST_SIZE, generation);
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
