/*
 * Detects conflicts on volumes with weak versions, where a file can change and keep its version. The laptop
 * stores a digest of each chunk that it reads or writes there, and keeps it after the chunk is evicted. A
 * change carries the digests, and the pump compares them with the file before it overwrites anything.
 * Like a chunk, a digest is known to be of the current content only at its generation (old_chunks.h).
 */
#pragma once

#include "client-proxy/cache/chunk.h"
#include "common/base/db.h"

#define DIGESTS_SCHEMA \
	"CREATE TABLE digests(age INTEGER PRIMARY KEY, ino, part, digest, generation, UNIQUE(ino, part));"

struct digests {
	struct db *db;
	/* False while the table is known to be empty, which saves queries. */
	bool any;
};

struct digests digests_open(struct db *db);

/* Whether the file has any digest. */
bool digests_exist(const struct digests *digests, uint64_t ino);

/* Whether another digest is stored for the chunk. */
bool digests_contradict(const struct digests *digests, struct chunk_key key, const uint8_t *digest);

/* Gives the chunk's digest if it was stored at this generation. */
bool digests_get(const struct digests *digests, struct chunk_key key, uint64_t generation,
		 uint8_t digest[CHUNK_DIGEST_SIZE]);

/* Stores the chunk's digest. The oldest are pruned at a limit. */
void digests_note(struct digests *digests, struct chunk_key key, uint64_t generation, const uint8_t *digest);

/* Forgets the file's digests from `first` up to but not including `end`. */
void digests_drop(struct digests *digests, uint64_t ino, uint64_t first, uint64_t end);

/*
 * Appends the file's digests to a change's message: those of the chunks for which `destroys` is true, and a
 * few of the others.
 */
typedef bool (*destroys_fn)(const void *context, uint64_t index);
void digests_put(const struct digests *digests, uint64_t ino, destroys_fn destroys, const void *context,
		 GByteArray *out);
