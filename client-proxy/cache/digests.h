/*
 * What this laptop knows of the content of files whose versions are weak: a digest of each chunk that it has
 * read or written. Digests outlast eviction. A change sends them along, and the pump compares before it
 * overwrites anything.
 */
#pragma once

#include "client-proxy/cache/chunk.h"
#include "common/base/db.h"

#define DIGESTS_SCHEMA "CREATE TABLE digests(age INTEGER PRIMARY KEY, ino, part, digest, UNIQUE(ino, part));"

struct digests {
	struct db *db;
	bool any;
};

struct digests digests_open(struct db *db);

/* Whether the chunk is known to have had other bytes. */
bool digests_contradict(const struct digests *digests, struct chunk_key key, GBytes *bytes);

/* Without `replace`, a digest that is known stays as it is. The oldest go when there are too many. */
void digests_note(struct digests *digests, struct chunk_key key, GBytes *bytes, bool replace);

/* Forgets the file's digests from `first` up to but not including `end`. */
void digests_drop(struct digests *digests, uint64_t ino, uint64_t first, uint64_t end);

/* Appends `digests` for a change: those of the chunks that it `destroys`, and a few of the others. */
typedef bool (*destroys_fn)(const void *context, uint64_t index);
void digests_put(const struct digests *digests, uint64_t ino, destroys_fn destroys, const void *context,
		 GByteArray *out);
