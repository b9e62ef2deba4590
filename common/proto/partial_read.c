#include "common/proto/partial_read.h"

#include <string.h>

void read_ranges_put(GByteArray *out, const struct read_ranges *ranges)
{
	for (unsigned i = 0; i < ranges->count; i++) {
		wire_put_u32(out, ranges->ranges[i].offset);
		wire_put_u32(out, ranges->ranges[i].size);
	}
}

void read_ranges_get(struct reader *in, struct read_ranges *ranges)
{
	uint64_t end = 0;
	for (ranges->count = 0; wire_more(in) && ranges->count < READ_RANGES_MAX; ranges->count++) {
		struct chunk_range *range = &ranges->ranges[ranges->count];
		range->offset = wire_get_u32(in);
		range->size = wire_get_u32(in);
		wire_require(in, range->size && range->offset >= end);
		end = (uint64_t)range->offset + range->size;
	}
	wire_require(in, end && end <= CHUNK_SIZE);
}

size_t read_ranges_size(const struct read_ranges *ranges)
{
	size_t size = 0;
	for (unsigned i = 0; i < ranges->count; i++)
		size += ranges->ranges[i].size;
	return size;
}

size_t read_ranges_pack(const struct read_ranges *ranges, uint8_t *chunk, size_t size)
{
	size_t packed = 0;
	for (unsigned i = 0; i < ranges->count && ranges->ranges[i].offset < size; i++) {
		size_t length = MIN(ranges->ranges[i].size, size - ranges->ranges[i].offset);
		memmove(chunk + packed, chunk + ranges->ranges[i].offset, length);
		packed += length;
	}
	return packed;
}

void held_prefix_put(GByteArray *out, const struct held_prefix *held)
{
	wire_put_u32(out, held->size);
	wire_put_raw(out, held->digest, sizeof held->digest);
}

void held_prefix_get(struct reader *in, struct held_prefix *held)
{
	held->size = wire_get_u32(in);
	wire_get_raw(in, held->digest, sizeof held->digest);
	wire_require(in, held->size && held->size <= CHUNK_SIZE);
}

size_t held_prefix_match(const struct held_prefix *held, const uint8_t *chunk, size_t size)
{
	if (!held->size || held->size > size)
		return 0;
	uint8_t digest[CHUNK_DIGEST_SIZE];
	chunk_digest(chunk, held->size, digest);
	return memcmp(digest, held->digest, sizeof digest) ? 0 : held->size;
}
