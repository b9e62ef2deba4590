#include "common/proto/blocks.h"

#include <string.h>

/* The checksum is the block's bytes as a polynomial in this odd number, modulo 2^32. */
#define MULTIPLIER UINT32_C(0x9e3779b1)
#define NO_BLOCK UINT32_MAX

enum {
	FILTER_BITS = 20,
	/* Digests of places that prove to be no block may cover this many times the data. */
	WASTE_FACTOR = 4,
};

struct block_search {
	const struct block_signature *signatures;
	uint32_t count;
	size_t block_size;
	uint8_t *filter;  /* a bit for each checksum, which rules out most places with one look */
	uint32_t *sorted; /* block numbers, by signature and then by number */
	size_t waste_left;
};

static uint32_t checksum_of(const uint8_t *block, size_t size)
{
	uint32_t checksum = 0;
	for (size_t i = 0; i < size; i++)
		checksum = (checksum + block[i]) * MULTIPLIER;
	return checksum;
}

struct block_signature block_sign(const void *block, size_t size)
{
	struct block_signature signature = {.checksum = checksum_of(block, size)};
	chunk_digest(block, size, signature.digest);
	return signature;
}

void block_signature_put(GByteArray *out, const struct block_signature *signature)
{
	wire_put_u32(out, signature->checksum);
	wire_put_raw(out, signature->digest, sizeof signature->digest);
}

void block_signature_get(struct reader *in, struct block_signature *signature)
{
	signature->checksum = wire_get_u32(in);
	wire_get_raw(in, signature->digest, sizeof signature->digest);
}

void block_run_put(GByteArray *out, const struct block_run *run)
{
	wire_put_u64(out, run->offset);
	wire_put_u32(out, run->first);
	wire_put_u32(out, run->count);
}

void block_run_get(struct reader *in, struct block_run *run)
{
	run->offset = wire_get_u64(in);
	run->first = wire_get_u32(in);
	run->count = wire_get_u32(in);
}

static int compare_signatures(const struct block_signature *a, const struct block_signature *b)
{
	if (a->checksum != b->checksum)
		return a->checksum < b->checksum ? -1 : 1;
	return memcmp(a->digest, b->digest, sizeof a->digest);
}

static int compare_numbers(const void *a, const void *b, void *context)
{
	const struct block_signature *signatures = context;
	uint32_t first = *(const uint32_t *)a, second = *(const uint32_t *)b;
	int order = compare_signatures(&signatures[first], &signatures[second]);
	return order ? order : (first > second) - (first < second);
}

/* The first block whose signature does not sort before `wanted`, or NO_BLOCK. */
static uint32_t lower_bound(const struct block_search *search, const struct block_signature *wanted)
{
	uint32_t low = 0, high = search->count;
	while (low < high) {
		uint32_t middle = low + (high - low) / 2;
		if (compare_signatures(&search->signatures[search->sorted[middle]], wanted) < 0)
			low = middle + 1;
		else
			high = middle;
	}
	return low < search->count ? search->sorted[low] : NO_BLOCK;
}

static uint32_t filter_bit(uint32_t checksum)
{
	return checksum >> (32 - FILTER_BITS);
}

/* The block that lies at `place`, or NO_BLOCK. `next` is the one that would continue a run. */
static uint32_t identify(struct block_search *search, const uint8_t *place, uint32_t checksum, uint32_t next)
{
	struct block_signature found = {.checksum = checksum};
	uint32_t block = lower_bound(search, &found);
	if (block == NO_BLOCK || search->signatures[block].checksum != checksum)
		return NO_BLOCK;
	chunk_digest(place, search->block_size, found.digest);
	if (next < search->count && !compare_signatures(&search->signatures[next], &found))
		return next;
	block = lower_bound(search, &found);
	if (block != NO_BLOCK && !compare_signatures(&search->signatures[block], &found))
		return block;
	search->waste_left -= MIN(search->waste_left, search->block_size);
	return NO_BLOCK;
}

static void scan(struct block_search *search, const uint8_t *data, size_t size, uint64_t offset, GArray *runs)
{
	size_t block_size = search->block_size;
	uint32_t oldest_weight = 1, checksum = checksum_of(data, block_size), next = NO_BLOCK;
	for (size_t i = 0; i < block_size; i++)
		oldest_weight *= MULTIPLIER;
	for (size_t at = 0; search->waste_left;) {
		uint32_t bit = filter_bit(checksum);
		uint32_t block = search->filter[bit / 8] & 1 << bit % 8
					 ? identify(search, data + at, checksum, next)
					 : NO_BLOCK;
		if (block != NO_BLOCK && block == next)
			g_array_index(runs, struct block_run, runs->len - 1).count++;
		else if (block != NO_BLOCK)
			g_array_append_vals(runs, &(struct block_run){offset + at, block, 1}, 1);
		next = block == NO_BLOCK ? NO_BLOCK : block + 1;
		at += block == NO_BLOCK ? 1 : block_size;
		if (at + block_size > size)
			return;
		checksum = block == NO_BLOCK
				   ? (checksum - data[at - 1] * oldest_weight + data[at + block_size - 1]) *
					     MULTIPLIER
				   : checksum_of(data + at, block_size);
	}
}

GArray *blocks_search(const struct block_signature *signatures, uint32_t count, size_t block_size,
		      const uint8_t *data, size_t size, uint64_t offset)
{
	GArray *runs = g_array_new(false, false, sizeof(struct block_run));
	if (!count || size < block_size)
		return runs;
	g_autofree uint8_t *filter = g_malloc0((1 << FILTER_BITS) / 8);
	g_autofree uint32_t *sorted = g_new(uint32_t, count);
	for (uint32_t i = 0; i < count; i++) {
		uint32_t bit = filter_bit(signatures[i].checksum);
		filter[bit / 8] |= 1 << bit % 8;
		sorted[i] = i;
	}
	qsort_r(sorted, count, sizeof *sorted, compare_numbers, (void *)signatures);
	struct block_search search = {signatures, count, block_size, filter, sorted, WASTE_FACTOR * size};
	scan(&search, data, size, offset, runs);
	return runs;
}
