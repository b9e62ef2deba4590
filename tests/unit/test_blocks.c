/* Searching data for signed blocks. */
#include <setjmp.h>
#include <sodium.h>
#include <stdarg.h>
#include <stddef.h>
#include <string.h>

#include <cmocka.h>

#include "common/proto/blocks.h"

enum { BLOCK = BLOCK_SIZE_MIN, BLOCKS = 64, SIZE = BLOCK * BLOCKS, OFFSET = 1000000 };

static uint8_t noise[2 * SIZE];

/* Searches `new` for the blocks of `old`, checks every run, and returns the runs. */
static GArray *search(const uint8_t *old, const uint8_t *new, size_t size)
{
	struct block_signature signatures[BLOCKS];
	for (size_t i = 0; i < BLOCKS; i++)
		signatures[i] = block_sign(old + i * BLOCK, BLOCK);
	GArray *runs = blocks_search(signatures, BLOCKS, BLOCK, new, size, OFFSET);
	uint64_t end = OFFSET;
	for (unsigned i = 0; i < runs->len; i++) {
		struct block_run run = g_array_index(runs, struct block_run, i);
		assert_true(run.offset >= end && run.count && run.first + run.count <= BLOCKS);
		end = run.offset + (uint64_t)run.count * BLOCK;
		assert_true(end <= OFFSET + size);
		assert_memory_equal(new + (run.offset - OFFSET), old + (size_t)run.first * BLOCK,
				    end - run.offset);
	}
	return runs;
}

static void an_insertion_costs_at_most_one_block(G_GNUC_UNUSED void **state)
{
	g_autoptr(GRand) random = g_rand_new_with_seed(1);
	for (int round = 0; round < 200; round++) {
		size_t at = g_rand_int_range(random, 0, SIZE), added = g_rand_int_range(random, 1, 3 * BLOCK);
		g_autoptr(GByteArray) new = g_byte_array_new();
		wire_put_raw(new, noise, at);
		wire_put_raw(new, noise + SIZE, added);
		wire_put_raw(new, noise + at, SIZE - at);
		g_autoptr(GArray) runs = search(noise, new->data, new->len);
		unsigned found = 0;
		for (unsigned i = 0; i < runs->len; i++)
			found += g_array_index(runs, struct block_run, i).count;
		assert_in_range(runs->len, 1, 2);
		assert_in_range(found, BLOCKS - 1, BLOCKS);
	}
}

static void unrelated_or_short_data_has_no_runs(G_GNUC_UNUSED void **state)
{
	g_autoptr(GArray) unrelated = search(noise, noise + SIZE, SIZE);
	g_autoptr(GArray) too_short = search(noise, noise, BLOCK - 1);
	assert_int_equal(unrelated->len + too_short->len, 0);
}

static void equal_blocks_make_one_run(G_GNUC_UNUSED void **state)
{
	static const uint8_t zeroes[SIZE];
	g_autoptr(GArray) runs = search(zeroes, zeroes, SIZE);
	assert_int_equal(runs->len, 1);
	assert_int_equal(g_array_index(runs, struct block_run, 0).count, BLOCKS);
}

/* Every place in the zeroes has the first block's checksum. The real block after them shows where it stopped.
 */
static void a_matching_checksum_proves_nothing_and_bounds_the_work(G_GNUC_UNUSED void **state)
{
	static uint8_t data[SIZE];
	memcpy(data + SIZE - BLOCK, noise, BLOCK);
	struct block_signature signatures[] = {block_sign(data, BLOCK), block_sign(noise, BLOCK)};
	signatures[0].digest[0] ^= 1;
	g_autoptr(GArray) runs = blocks_search(signatures, 2, BLOCK, data, SIZE, 0);
	assert_int_equal(runs->len, 0);
}

int main(void)
{
	const uint8_t seed[randombytes_SEEDBYTES] = {0};
	if (sodium_init() < 0)
		return 1;
	randombytes_buf_deterministic(noise, sizeof noise, seed);
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(an_insertion_costs_at_most_one_block),
		cmocka_unit_test(unrelated_or_short_data_has_no_runs),
		cmocka_unit_test(equal_blocks_make_one_run),
		cmocka_unit_test(a_matching_checksum_proves_nothing_and_bounds_the_work),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
