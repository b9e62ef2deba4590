#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <errno.h>
#include <string.h>
#include <unistd.h>

#include "client-proxy/writeback/extents.h"

enum { SPAN = 300, SEEDS = 200, STEPS = 40 };

/* A layer, and beside it the plain buffer that it should amount to. */
struct model {
	struct layer *layer;
	uint8_t below[SPAN], content[SPAN];
	enum { BELOW, WRITTEN, HOLE } origin[SPAN];
	uint64_t size;
};

static struct layer *layer_with_file(uint64_t size, const char *hint)
{
	struct layer *layer = layer_new(size);
	assert_int_equal(layer_create(layer, g_get_tmp_dir(), hint), 0);
	return layer;
}

static void discard(struct layer *layer)
{
	unlink(layer->path);
	layer_free(layer);
}

static struct extent random_range(GRand *random, int longest)
{
	int start = g_rand_int_range(random, 0, SPAN), end = start + g_rand_int_range(random, 0, longest + 1);
	return (struct extent){start, MIN(end, SPAN)};
}

static void cut_model(struct model *model, uint64_t size)
{
	model->size = size;
	for (uint64_t at = size; at < SPAN; at++) {
		model->content[at] = 0;
		model->origin[at] = HOLE;
	}
}

static void take_step(struct model *model, GRand *random)
{
	struct extent range = random_range(random, g_rand_boolean(random) ? 4 : 40);
	if (!g_rand_int_range(random, 0, 12)) {
		layer_truncate(model->layer, range.start);
		cut_model(model, range.start);
		return;
	}
	for (uint64_t at = range.start; at < range.end; at++) {
		model->content[at] = g_rand_int_range(random, 1, 256);
		model->origin[at] = WRITTEN;
		model->size = MAX(model->size, at + 1);
	}
	assert_int_equal(
		layer_write(model->layer, range.start, model->content + range.start, range.end - range.start),
		0);
	if (g_rand_boolean(random))
		layer_close(model->layer);
}

static void check_extents(const struct model *model)
{
	uint64_t bytes = 0, runs = 0;
	for (int at = 0; at < SPAN; at++) {
		bytes += model->origin[at] == WRITTEN;
		runs += model->origin[at] == WRITTEN && (!at || model->origin[at - 1] != WRITTEN);
	}
	assert_int_equal(model->layer->size, model->size);
	assert_int_equal(model->layer->bytes, bytes);
	assert_int_equal(model->layer->extents->len, runs);
	assert_true(layer_is_whole(model->layer));
}

static void check_content(const struct model *model, struct extent range)
{
	uint8_t buffer[SPAN];
	size_t size = range.end - range.start;
	memcpy(buffer, model->below + range.start, size);
	assert_int_equal(layer_apply(model->layer, range.start, buffer, size), 0);
	assert_memory_equal(buffer, model->content + range.start, size);
}

static void assert_same_range(struct extent found, struct extent expected)
{
	assert_int_equal(found.end - found.start, expected.end - expected.start);
	if (expected.start < expected.end)
		assert_int_equal(found.start, expected.start);
}

static void check_gap(const struct model *model, struct extent range)
{
	struct extent gap = range;
	while (gap.start < range.end && model->origin[gap.start] == WRITTEN)
		gap.start++;
	for (gap.end = gap.start; gap.end < range.end && model->origin[gap.end] != WRITTEN;)
		gap.end++;
	assert_same_range(layer_gap(model->layer, range), gap);
}

static void check_shown(const struct model *model, struct extent range)
{
	struct extent shown = range;
	while (shown.start < shown.end && model->origin[shown.start] != BELOW)
		shown.start++;
	while (shown.start < shown.end && model->origin[shown.end - 1] != BELOW)
		shown.end--;
	assert_same_range(layer_shows(model->layer, range), shown);
}

static void a_layer_amounts_to_a_plain_buffer(G_GNUC_UNUSED void **state)
{
	for (int seed = 0; seed < SEEDS; seed++) {
		g_autoptr(GRand) random = g_rand_new_with_seed(seed);
		struct model model = {.layer = layer_with_file(g_rand_int_range(random, 0, SPAN), "model")};
		for (int at = 0; at < SPAN; at++)
			model.content[at] = model.below[at] = g_rand_int_range(random, 1, 256);
		cut_model(&model, model.layer->size);
		for (int step = 0; step < STEPS; step++) {
			take_step(&model, random);
			check_extents(&model);
			check_content(&model, (struct extent){0, SPAN});
			check_content(&model, random_range(random, 60));
			check_gap(&model, random_range(random, 60));
			check_shown(&model, random_range(random, 60));
		}
		discard(model.layer);
	}
}

static void offsets_go_past_four_gibibytes(G_GNUC_UNUSED void **state)
{
	const uint64_t far = UINT64_C(5) << 30;
	uint8_t buffer[5] = "?????";
	struct layer *layer = layer_with_file(0, "far");
	assert_int_equal(layer_write(layer, far, "far", 3), 0);
	assert_int_equal(layer_apply(layer, far - 2, buffer, sizeof buffer), 0);
	assert_memory_equal(buffer, "\0\0far", sizeof buffer);
	assert_int_equal(layer->size, far + 3);
	discard(layer);
}

static void lost_data_is_an_error_and_never_zeroes(G_GNUC_UNUSED void **state)
{
	uint8_t buffer[4];
	struct layer *layer = layer_with_file(0, "lost");
	assert_int_equal(layer_write(layer, 0, "data", 4), 0);
	layer_close(layer);
	assert_int_equal(truncate(layer->path, 2), 0);
	assert_false(layer_is_whole(layer));
	assert_int_equal(layer_apply(layer, 0, buffer, sizeof buffer), -EIO);
	assert_int_equal(unlink(layer->path), 0);
	assert_false(layer_is_whole(layer));
	assert_int_equal(layer_apply(layer, 0, buffer, sizeof buffer), -EIO);
	assert_int_equal(layer_write(layer, 0, "more", 4), -EIO);
	layer_free(layer);
}

static void any_name_will_do_as_a_hint(G_GNUC_UNUSED void **state)
{
	g_autofree char *longest = g_strnfill(255, 'X');
	const char *const hints[] = {"", "tmp.XXXXXX", "%s\n\xff", longest};
	for (size_t i = 0; i < G_N_ELEMENTS(hints); i++) {
		struct layer *one = layer_with_file(0, hints[i]), *two = layer_with_file(0, hints[i]);
		assert_string_not_equal(one->path, two->path);
		discard(one);
		discard(two);
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_layer_amounts_to_a_plain_buffer),
		cmocka_unit_test(offsets_go_past_four_gibibytes),
		cmocka_unit_test(lost_data_is_an_error_and_never_zeroes),
		cmocka_unit_test(any_name_will_do_as_a_hint),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
