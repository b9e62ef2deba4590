/* Requests for less than a whole chunk. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

#include "common/proto/partial_read.h"

static bool is_accepted(struct read_ranges ranges, unsigned more)
{
	g_autoptr(GByteArray) message = g_byte_array_new();
	read_ranges_put(message, &ranges);
	read_ranges_put(message, &(struct read_ranges){more, {{CHUNK_SIZE - 1, 1}}});
	struct reader in = wire_reader(message->data, message->len);
	read_ranges_get(&in, &ranges);
	return wire_done(&in);
}

static void ranges_must_be_few_in_order_and_within_a_chunk(G_GNUC_UNUSED void **state)
{
	assert_true(is_accepted((struct read_ranges){2, {{0, 1}, {1, CHUNK_SIZE - 1}}}, 0));
	assert_false(is_accepted((struct read_ranges){0}, 0));
	assert_false(is_accepted((struct read_ranges){1, {{5, 0}}}, 0));
	assert_false(is_accepted((struct read_ranges){1, {{1, CHUNK_SIZE}}}, 0));
	assert_false(is_accepted((struct read_ranges){2, {{0, 2}, {1, 1}}}, 0));
	assert_false(is_accepted((struct read_ranges){2, {{UINT32_MAX, 2}, {1, 1}}}, 0));
	struct read_ranges most = {.count = READ_RANGES_MAX};
	for (unsigned i = 0; i < most.count; i++)
		most.ranges[i] = (struct chunk_range){i, 1};
	assert_true(is_accepted(most, 0));
	assert_false(is_accepted(most, 1));
}

static void ranges_are_cut_at_the_end_of_the_file(G_GNUC_UNUSED void **state)
{
	uint8_t chunk[] = "0123456789";
	assert_int_equal(read_ranges_pack(&(struct read_ranges){3, {{1, 2}, {7, 9}, {20, 1}}}, chunk, 10), 5);
	assert_memory_equal(chunk, "12789", 5);
}

static void only_a_true_prefix_is_left_out(G_GNUC_UNUSED void **state)
{
	struct held_prefix held = {.size = 3};
	chunk_digest("abc", 3, held.digest);
	assert_int_equal(held_prefix_match(&held, (const uint8_t *)"abcd", 4), 3);
	assert_int_equal(held_prefix_match(&held, (const uint8_t *)"abxd", 4), 0);
	assert_int_equal(held_prefix_match(&held, (const uint8_t *)"abc", 2), 0);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(ranges_must_be_few_in_order_and_within_a_chunk),
		cmocka_unit_test(ranges_are_cut_at_the_end_of_the_file),
		cmocka_unit_test(only_a_true_prefix_is_left_out),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
