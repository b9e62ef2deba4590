#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "client-proxy/writeback/extents.h"
#include "common/base/files.h"

enum { SPAN = 300, SEEDS = 200, STEPS = 40 };

/* A set of extents, and a plain buffer that should always hold the same bytes. */
struct model {
	struct extents *extents;
	uint8_t below[SPAN], content[SPAN];
	enum { BELOW, WRITTEN, ZEROED, HOLE } origin[SPAN];
	uint64_t size;
};

static char *folder;
static struct segments *segments;

/* A short `first` write gives it a slot, which it may outgrow. */
static struct extents *extents_with_data(uint64_t size, const char *hint, uint64_t first)
{
	struct extents *extents = extents_new(size);
	assert_int_equal(extents_create(extents, segments, hint, (struct extent){0, first}), 0);
	return extents;
}

static struct extents *extents_with_file(uint64_t size, const char *hint)
{
	return extents_with_data(size, hint, SLOT_SIZE_MAX + 1);
}

static struct extents *extents_anywhere(uint64_t size, const char *hint, GRand *random)
{
	return g_rand_int_range(random, 0, 3)
		       ? extents_with_data(size, hint, g_rand_int_range(random, 0, SPAN))
		       : extents_with_file(size, hint);
}

static void reclaim(void)
{
	g_autoptr(GArray) dead = g_array_new(false, false, sizeof(struct dead_space));
	segments_collect(segments, dead);
	for (unsigned i = 0; i < dead->len; i++) {
		dead_space_reclaim(&g_array_index(dead, struct dead_space, i));
		g_free(g_array_index(dead, struct dead_space, i).path);
	}
}

static void discard(struct extents *extents)
{
	if (extents->path)
		unlink(extents->path);
	slot_release(&extents->slot);
	extents_free(extents);
	reclaim();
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
		extents_truncate(model->extents, range.start);
		cut_model(model, range.start);
		return;
	}
	if (!g_rand_int_range(random, 0, 4)) {
		extents_zero(model->extents, range);
		extents_free_space(model->extents, range);
		for (uint64_t at = range.start; at < range.end; at++) {
			model->content[at] = 0;
			model->origin[at] = at < model->extents->keep ? ZEROED : HOLE;
		}
		return;
	}
	for (uint64_t at = range.start; at < range.end; at++) {
		model->content[at] = g_rand_int_range(random, 1, 256);
		model->origin[at] = WRITTEN;
		model->size = MAX(model->size, at + 1);
	}
	assert_int_equal(extents_write(model->extents, range.start, model->content + range.start,
				       range.end - range.start),
			 0);
	if (g_rand_boolean(random))
		extents_close(model->extents);
}

static void check_ranges(const struct model *model, unsigned origin, const GArray *ranges, uint64_t total)
{
	uint64_t bytes = 0, runs = 0;
	for (int at = 0; at < SPAN; at++) {
		bytes += model->origin[at] == origin;
		runs += model->origin[at] == origin && (!at || model->origin[at - 1] != origin);
	}
	assert_int_equal(total, bytes);
	assert_int_equal(ranges->len, runs);
}

static void check_extents(const struct model *model)
{
	const struct extents *extents = model->extents;
	assert_int_equal(extents->size, model->size);
	check_ranges(model, WRITTEN, extents->ranges, extents->bytes);
	check_ranges(model, ZEROED, extents->zeroes, extents->zero_bytes);
	struct extents stored = *extents;
	stored.checksum = extents_checksum(extents);
	assert_true(extents_is_intact(&stored));
}

static bool is_covered(const struct model *model, uint64_t at)
{
	return model->origin[at] == WRITTEN || model->origin[at] == ZEROED;
}

static void check_content(const struct model *model, struct extent range)
{
	uint8_t buffer[SPAN];
	size_t size = range.end - range.start;
	memcpy(buffer, model->below + range.start, size);
	assert_int_equal(extents_apply(model->extents, range.start, buffer, size), 0);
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
	while (gap.start < range.end && is_covered(model, gap.start))
		gap.start++;
	for (gap.end = gap.start; gap.end < range.end && !is_covered(model, gap.end);)
		gap.end++;
	assert_same_range(extents_gap(model->extents, range), gap);
}

static void check_uncovered(const struct model *model, struct extent range)
{
	struct extent uncovered = range;
	while (uncovered.start < uncovered.end && model->origin[uncovered.start] != BELOW)
		uncovered.start++;
	while (uncovered.start < uncovered.end && model->origin[uncovered.end - 1] != BELOW)
		uncovered.end--;
	assert_same_range(extents_uncovered(model->extents, range), uncovered);
}

static struct model random_model(GRand *random)
{
	struct model model = {.extents =
				      extents_anywhere(g_rand_int_range(random, 0, SPAN), "model", random)};
	for (int at = 0; at < SPAN; at++)
		model.content[at] = model.below[at] = g_rand_int_range(random, 1, 256);
	cut_model(&model, model.extents->size);
	return model;
}

static void extents_amount_to_a_plain_buffer(G_GNUC_UNUSED void **state)
{
	for (int seed = 0; seed < SEEDS; seed++) {
		g_autoptr(GRand) random = g_rand_new_with_seed(seed);
		struct model model = random_model(random);
		for (int step = 0; step < STEPS; step++) {
			take_step(&model, random);
			check_extents(&model);
			check_content(&model, (struct extent){0, SPAN});
			check_content(&model, random_range(random, 60));
			check_gap(&model, random_range(random, 60));
			check_uncovered(&model, random_range(random, 60));
		}
		discard(model.extents);
	}
}

static void two_changes_merge_into_one(G_GNUC_UNUSED void **state)
{
	for (int seed = 0; seed < SEEDS; seed++) {
		g_autoptr(GRand) random = g_rand_new_with_seed(seed);
		struct model model = random_model(random);
		for (int step = 0; step < STEPS / 4; step++)
			take_step(&model, random);
		struct extents *below = model.extents, *above = extents_anywhere(model.size, "above", random);
		model.extents = above;
		for (int step = 0; step < STEPS / 4; step++)
			take_step(&model, random);
		uint64_t bytes = below->bytes - extents_hidden(below, above) + above->bytes;
		assert_int_equal(extents_copy(below, above), 0);
		extents_absorb(below, above);
		model.extents = below;
		assert_int_equal(below->bytes, bytes);
		assert_int_equal(below->size, model.size);
		check_content(&model, (struct extent){0, SPAN});
		check_uncovered(&model, random_range(random, 60));
		discard(above);
		discard(below);
	}
}

static void offsets_go_past_four_gibibytes(G_GNUC_UNUSED void **state)
{
	const uint64_t far = UINT64_C(5) << 30;
	uint8_t buffer[5] = "?????";
	struct extents *extents = extents_with_data(0, "far", 1);
	assert_int_equal(extents_write(extents, far, "far", 3), 0);
	assert_int_equal(extents_apply(extents, far - 2, buffer, sizeof buffer), 0);
	assert_memory_equal(buffer, "\0\0far", sizeof buffer);
	assert_int_equal(extents->size, far + 3);
	discard(extents);
}

static void lost_data_is_an_error_and_never_zeroes(G_GNUC_UNUSED void **state)
{
	uint8_t buffer[4];
	struct extents *extents = extents_with_file(0, "lost");
	assert_int_equal(extents_write(extents, 0, "data", 4), 0);
	extents_close(extents);
	assert_int_equal(truncate(extents->path, 2), 0);
	assert_false(extents_is_intact(extents));
	assert_int_equal(extents_apply(extents, 0, buffer, sizeof buffer), -EIO);
	assert_int_equal(unlink(extents->path), 0);
	assert_false(extents_is_intact(extents));
	assert_int_equal(extents_apply(extents, 0, buffer, sizeof buffer), -EIO);
	assert_int_equal(extents_write(extents, 0, "more", 4), -EIO);
	extents_free(extents);
}

static void any_name_will_do_as_a_hint(G_GNUC_UNUSED void **state)
{
	g_autofree char *longest = g_strnfill(255, 'X');
	const char *const hints[] = {"", "tmp.XXXXXX", "%s\n\xff", longest};
	for (size_t i = 0; i < G_N_ELEMENTS(hints); i++) {
		struct extents *one = extents_with_file(0, hints[i]), *two = extents_with_file(0, hints[i]);
		assert_string_not_equal(one->path, two->path);
		discard(one);
		discard(two);
	}
}

static struct extents *slot_of(const char *name, char fill, size_t size)
{
	g_autofree char *data = g_strnfill(size, fill);
	struct extents *extents = extents_with_data(0, name, size);
	assert_int_equal(extents_write(extents, 0, data, size), 0);
	extents->checksum = extents_checksum(extents);
	return extents;
}

static void zeroes_in_place_of_a_slot_are_noticed(G_GNUC_UNUSED void **state)
{
	struct extents *one = slot_of("one", '1', 100), *two = slot_of("two", '2', 100);
	auto_fd fd = open(extents_path(two), O_WRONLY | O_CLOEXEC);
	assert_int_equal(write_at(fd, "", 1, extents_shift(two) + 99), 0);
	assert_true(extents_is_intact(one));
	assert_false(extents_is_intact(two));
	discard(one);
	discard(two);
}

static void dead_slots_give_their_space_back_and_are_not_salvaged(G_GNUC_UNUSED void **state)
{
	enum { COUNT = 200, KEPT = 77, SIZE = 3000 };
	struct extents *all[COUNT];
	for (int i = 0; i < COUNT; i++)
		all[i] = slot_of(i == KEPT ? "kept" : "dead", i == KEPT ? 'k' : 'd', SIZE);
	for (int step = 0; step < COUNT; step++)
		if (step * 7 % COUNT != KEPT)
			discard(all[step * 7 % COUNT]);
	struct stat status;
	assert_int_equal(stat(extents_path(all[KEPT]), &status), 0);
	assert_in_range(status.st_blocks * 512, SIZE, COUNT * SIZE / 10);
	assert_true(extents_is_intact(all[KEPT]));

	segments_unpack(folder);
	g_autoptr(GDir) dir = g_dir_open(folder, 0, NULL);
	g_autofree char *path = g_build_filename(folder, g_dir_read_name(dir), NULL), *content = NULL;
	g_autofree char *expected = g_strnfill(SIZE, 'k');
	assert_null(g_dir_read_name(dir));
	assert_true(g_str_has_suffix(path, "-kept") && g_file_get_contents(path, &content, NULL, NULL));
	assert_string_equal(content, expected);
	unlink(path);
	discard(all[KEPT]);
}

static int make_folder(G_GNUC_UNUSED void **state)
{
	folder = g_dir_make_tmp("extents-XXXXXX", NULL);
	segments = segments_new(folder);
	return folder ? 0 : -1;
}

/* Fails if a file was left behind. */
static int remove_folder(G_GNUC_UNUSED void **state)
{
	int outcome = rmdir(folder);
	segments_free(segments);
	g_free(folder);
	return outcome;
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(extents_amount_to_a_plain_buffer),
		cmocka_unit_test(two_changes_merge_into_one),
		cmocka_unit_test(offsets_go_past_four_gibibytes),
		cmocka_unit_test(lost_data_is_an_error_and_never_zeroes),
		cmocka_unit_test(any_name_will_do_as_a_hint),
		cmocka_unit_test(zeroes_in_place_of_a_slot_are_noticed),
		cmocka_unit_test(dead_slots_give_their_space_back_and_are_not_salvaged),
	};
	return cmocka_run_group_tests(tests, make_folder, remove_folder);
}
