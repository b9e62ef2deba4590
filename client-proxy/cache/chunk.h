/* A CHUNK_SIZE piece of a file's current version; the last piece may be shorter. */
#pragma once

#include <glib.h>
#include <stdbool.h>

#include "common/proto/protocol.h"

enum tier { TIER_CACHE, TIER_SURROGATE, TIER_PUMP, TIERS };

struct chunk_key {
	uint64_t ino, index;
};

struct chunk {
	GBytes *bytes;
	enum tier tier; /* where it came from, until it has been read once */
};

/* For tables whose keys start with a struct chunk_key. */
unsigned chunk_key_hash(const void *key);
int chunk_key_equal(const void *a, const void *b);

uint64_t chunk_count(uint64_t file_size);
size_t chunk_length(uint64_t file_size, uint64_t index); /* 0 past the end */
