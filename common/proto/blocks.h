/*
 * Finds known blocks of data at any offset of other data, with a rolling checksum as rsync does.
 *
 * One side signs the blocks that it has, and the other searches a file for them. Reads use this to rebuild a
 * new version from the old one, and writes to find what the desktop has already. Safe from any thread.
 */
#pragma once

#include "common/proto/protocol.h"

enum { BLOCK_SIZE_MIN = 512, BLOCK_SIZE_MAX = CHUNK_SIZE, BLOCK_SIGNATURE_SIZE = 4 + CHUNK_DIGEST_SIZE };

struct block_signature {
	uint32_t checksum; /* cheap to move along by a byte, but no proof */
	uint8_t digest[CHUNK_DIGEST_SIZE];
};

struct block_signature block_sign(const void *block, size_t size);
void block_signature_put(GByteArray *out, const struct block_signature *signature);
void block_signature_get(struct reader *in, struct block_signature *signature);

/* The blocks from number `first`, `count` of them, lie end to end at `offset`. */
struct block_run {
	uint64_t offset;
	uint32_t first, count;
};

void block_run_put(GByteArray *out, const struct block_run *run);
void block_run_get(struct reader *in, struct block_run *run);

/*
 * Searches `data` for blocks of `block_size` bytes, and returns an array of struct block_run, in the order of
 * their offsets and with no overlap. `offset` is where `data` lies in its file. Among equal blocks it picks
 * the one that continues a run, or else the first. The time is linear in `size` whatever the signatures are.
 */
GArray *blocks_search(const struct block_signature *signatures, uint32_t count, size_t block_size,
		      const uint8_t *data, size_t size, uint64_t offset);
