/*
 * Sealed blobs: what a surrogate holds. docs/internals/surrogate-protocol.md gives the format.
 *
 * A chunk is compressed if that helps, padded, encrypted with its index in the file as the nonce, and
 * named by the hash of the result. A key serves one part of one reading of a file: sealing different
 * bytes under the same key and index would give both away, so draw a new key for every attempt.
 * Everything here is safe from any thread, once sodium_init has been called.
 */
#pragma once

#include "common/proto/protocol.h"

enum {
	BLOB_KEY_SIZE = 32,
	BLOB_HASH_SIZE = 32,
	BLOB_OVERHEAD = 20,
	BLOB_MAX = CHUNK_SIZE + BLOB_OVERHEAD,
	PART_CHUNKS_MAX = 128, /* sealed under one key */
};

struct blob_name {
	uint8_t hash[BLOB_HASH_SIZE];
	uint32_t size;
	uint32_t offset; /* in a bucket, the blob's place: where it starts in its pack, */
	uint64_t pack;	 /* and that pack's id. On any other surrogate both are 0 */
};

void blob_new_key(uint8_t key[BLOB_KEY_SIZE]);

/* The most that a chunk of `size` bytes takes once sealed: what it takes if it does not compress. */
size_t blob_size_max(size_t size);

/* Seals at most CHUNK_SIZE bytes, appends the blob to `out`, and names it. */
void blob_seal(const uint8_t key[BLOB_KEY_SIZE], uint64_t index, const void *plain, size_t size,
	       GByteArray *out, struct blob_name *name);

/*
 * Returns the chunk, of at most CHUNK_SIZE bytes, or NULL if `blob` is not the one named, or was not
 * sealed with this key and index. Nothing is decrypted before the hash has matched.
 */
GBytes *blob_open(const uint8_t key[BLOB_KEY_SIZE], uint64_t index, const uint8_t hash[BLOB_HASH_SIZE],
		  const void *blob, size_t size);
