/*
 * Files are fetched and cached in chunks of CHUNK_SIZE bytes; a file's last chunk may be shorter. A key
 * names no version, because it always means the file's current content.
 */
#pragma once

#include <glib.h>
#include <stdbool.h>

#include "common/proto/protocol.h"

/* Where data came from, nearest first. */
enum tier { TIER_CACHE, TIER_SURROGATE, TIER_PUMP, TIERS };

struct chunk_key {
	uint64_t ino, index;
};

struct chunk {
	GBytes *bytes;
	enum tier tier; /* where it came from; TIER_CACHE after its first read */
};

/* Hash table functions for keys that start with a struct chunk_key. */
unsigned chunk_key_hash(const void *key);
int chunk_key_equal(const void *a, const void *b);

/* The number of chunks in a file, and the length of one of them. */
uint64_t chunk_count(uint64_t file_size);
size_t chunk_length(uint64_t file_size, uint64_t index); /* 0 past the end */
