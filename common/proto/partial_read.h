/*
 * The two ways in which a MSG_READ asks for less than a whole chunk. Their fields end the message. The reply
 * is a MSG_DATA as ever, and its length tells the client what it holds.
 */
#pragma once

#include "common/proto/protocol.h"

enum { READ_RANGES_MAX = 16 };

struct chunk_range {
	uint32_t offset, size;
};

/*
 * For READ_RANGES: u32 offset and u32 size... They lie within a chunk, in order, and none is empty. The reply
 * has their bytes end to end.
 */
struct read_ranges {
	unsigned count;
	struct chunk_range ranges[READ_RANGES_MAX];
};

void read_ranges_put(GByteArray *out, const struct read_ranges *ranges);
void read_ranges_get(struct reader *in, struct read_ranges *ranges);
size_t read_ranges_size(const struct read_ranges *ranges);

/* Moves the ranges of a chunk of `size` bytes to its start, and returns their length. */
size_t read_ranges_pack(const struct read_ranges *ranges, uint8_t *chunk, size_t size);

/*
 * For READ_UNLESS_HELD: u32 size, which is not 0, and the chunk_digest of that many bytes. If the chunk
 * starts with those bytes, the reply leaves them out.
 */
struct held_prefix {
	uint32_t size;
	uint8_t digest[CHUNK_DIGEST_SIZE];
};

void held_prefix_put(GByteArray *out, const struct held_prefix *held);
void held_prefix_get(struct reader *in, struct held_prefix *held);

/* How many bytes to leave out at the start of a chunk of `size` bytes. */
size_t held_prefix_match(const struct held_prefix *held, const uint8_t *chunk, size_t size);
