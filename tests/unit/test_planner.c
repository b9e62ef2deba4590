#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "common/base/clock.h"
#include "common/base/units.h"
#include "predict/planner.h"
#include "predict/scans.h"
#include "tests/unit/made_export.h"

#define FILE_SIZE (4 * KIB)

/* A planner, and a surrogate that does at once as it is told. */
static struct {
	struct db *db;
	struct file_index *catalogue;
	struct history *history;
	struct scans *scans;
	struct planner *planner;
	struct idmap *staged;
	uint64_t forbidden;
	int64_t now;
	unsigned staged_total, staged_last, dropped_last, looks;
	enum staleness staleness;
} bed;

static uint64_t same_size(G_GNUC_UNUSED void *context, const struct predict_file *file)
{
	return file->size;
}

static bool forbids(G_GNUC_UNUSED void *context, uint64_t id)
{
	bed.looks++;
	return id == bed.forbidden;
}

static struct policy *policy_of(const char *list)
{
	g_auto(GStrv) names = g_strsplit(list, ",", -1);
	struct policy *policy;
	assert_int_equal(policy_load((const char *const *)names, &policy, NULL), 0);
	return policy;
}

static int set_up(G_GNUC_UNUSED void **state)
{
	memset(&bed, 0, sizeof bed);
	bed.db = export_new(":memory:");
	bed.catalogue = file_index_new(bed.db);
	const struct predict_catalogue *catalogue = file_index_view(bed.catalogue);
	bed.history = history_new(catalogue);
	history_set_roles(bed.history, (const char *[]){"default", NULL});
	bed.scans = scans_new(catalogue, bed.history);
	struct planner_host host = {catalogue, history_view(bed.history), same_size, forbids, NULL};
	bed.planner = planner_new(&host, policy_of("hoard,lru,neighbours,recent"));
	planner_set_budget(bed.planner, GIB, false);
	bed.staged = idmap_new();
	bed.now = 1000 * DAY;
	return 0;
}

static int tear_down(G_GNUC_UNUSED void **state)
{
	idmap_free(bed.staged);
	planner_free(bed.planner);
	scans_free(bed.scans);
	history_free(bed.history);
	file_index_free(bed.catalogue);
	db_close(bed.db);
	return 0;
}

/* Later files are newer. */
static void fill(const char *folder, int count)
{
	for (int i = 0; i < count; i++) {
		g_autofree char *path = g_strdup_printf("%s/%04d", folder, i);
		export_put(bed.db, path, FILE_SIZE, bed.now++);
	}
}

static uint64_t ino(const char *folder, int number)
{
	g_autofree char *path = g_strdup_printf("%s/%04d", folder, number);
	return mirror_resolve(bed.db, path);
}

static int count_staged(const char *folder, int first, int end)
{
	int count = 0;
	for (int i = first; i < end; i++)
		count += idmap_get(bed.staged, ino(folder, i)) != 0;
	return count;
}

static void carry_out(struct moves *moves)
{
	bed.staged_total += moves->stage->len;
	for (guint i = 0; i < moves->drop->len; i++)
		idmap_set(bed.staged, g_array_index(moves->drop, uint64_t, i), 0);
	for (guint i = 0; i < moves->stage->len; i++) {
		const struct move *move = &g_array_index(moves->stage, struct move, i);
		idmap_set(bed.staged, move->id, planner_cost_value(move->size));
		planner_staged(bed.planner, move->id, bed.now);
	}
	bed.staged_last = moves->stage->len;
	bed.dropped_last = moves->drop->len;
	bed.staleness = moves->staleness;
	moves_free(moves);
}

static void plan(int files)
{
	struct moves *moves = moves_new();
	scans_settle(bed.scans, bed.now += 10 * SECOND);
	planner_plan(bed.planner, files * FILE_SIZE, bed.staged, bed.now, moves);
	carry_out(moves);
}

static void notice(enum predict_event_kind kind, uint64_t id)
{
	struct moves *moves = moves_new();
	struct predict_event event = {kind, id, FILE_SIZE, scans_took(bed.scans, id)};
	planner_notice(bed.planner, &event, bed.now, moves);
	carry_out(moves);
}

static void use(const char *folder, int first, int end, int step)
{
	for (int i = first; i < end; i += step)
		history_add(bed.history, ino(folder, i), bed.now += SECOND, 0);
}

static void with_no_set_up_the_newest_fill_the_room(G_GNUC_UNUSED void **state)
{
	fill("a", 700);
	plan(300);
	assert_int_equal(count_staged("a", 400, 700), 300);
	assert_int_equal(bed.staged_last, 300);
	plan(300);
	assert_int_equal(bed.staged_last + bed.dropped_last, 0);
	plan(100);
	assert_int_equal(count_staged("a", 600, 700), 100);
	assert_int_equal(bed.dropped_last, 200);
}

static void files_of_one_age_are_each_ranked_once(G_GNUC_UNUSED void **state)
{
	for (int i = 0; i < 600; i++) {
		g_autofree char *path = g_strdup_printf("a/%04d", i);
		export_put(bed.db, path, FILE_SIZE, i < 590 ? 0 : -1);
	}
	plan(1000);
	assert_int_equal(count_staged("a", 0, 600), 600);
	assert_int_equal(bed.looks, 600);
}

static void priority_goes_before_use_and_age(G_GNUC_UNUSED void **state)
{
	fill("high/deep", 300);
	fill("low", 100);
	fill("used", 50);
	use("used", 0, 50, 1);
	planner_set_roots(bed.planner, (struct predict_root[]){{"high", 900}, {"gone", 50}, {"low", 10}}, 3);
	plan(350);
	assert_int_equal(count_staged("high/deep", 0, 300), 300);
	assert_int_equal(count_staged("low", 0, 100), 50);
	notice(PREDICT_MISSED, ino("used", 0));
	assert_int_equal(bed.dropped_last, 0);
	planner_set_roots(bed.planner, NULL, 0);
	plan(350);
	assert_int_equal(count_staged("used", 0, 50), 50);
}

static void files_that_cannot_be_staged_block_nothing(G_GNUC_UNUSED void **state)
{
	fill("a", 10);
	uint64_t huge = export_put(bed.db, "a/!huge", 100 * FILE_SIZE, bed.now);
	bed.forbidden = ino("a", 0);
	db_run(bed.db, "UPDATE nodes SET flags = ? WHERE ino = ?", "di", ATTR_UNREADABLE, ino("a", 1));
	planner_set_roots(bed.planner, (struct predict_root[]){{"a", 100}}, 1);
	plan(20);
	assert_false(idmap_get(bed.staged, huge));
	assert_int_equal(count_staged("a", 0, 2), 0);
	assert_int_equal(count_staged("a", 2, 10), 8);
}

static void ranks_that_barely_move_cause_no_churn(G_GNUC_UNUSED void **state)
{
	fill("a", 200);
	plan(100);
	for (int i = 0; i < 5; i++) /* from just outside the plan to just inside it */
		export_put_node(bed.db, ino("a", 95 + i), S_IFREG, FILE_SIZE, 1000 * DAY + 106);
	plan(100);
	assert_int_equal(bed.staged_last + bed.dropped_last, 0);
	export_put_node(bed.db, ino("a", 0), S_IFREG, FILE_SIZE, bed.now);
	plan(100);
	assert_int_equal(count_staged("a", 0, 1), 1);
}

static void a_new_file_displaces_the_tail_at_its_own_cost(G_GNUC_UNUSED void **state)
{
	fill("a", 500);
	plan(100);
	fill("new", 1);
	bed.looks = 0;
	notice(PREDICT_CHANGED, ino("new", 0));
	assert_int_equal(count_staged("new", 0, 1), 1);
	assert_int_equal(count_staged("a", 401, 500), 99);
	assert_int_equal(bed.dropped_last, 1);
	assert_int_equal(bed.looks, 1);
	notice(PREDICT_CHANGED, export_put(bed.db, "old", FILE_SIZE, 1));
	assert_int_equal(bed.staged_last, 0);
}

static void a_role_takes_in_later_additions_and_changes(G_GNUC_UNUSED void **state)
{
	fill("role", 5);
	fill("other", 5);
	planner_set_policy(bed.planner, policy_of("hoard"));
	planner_set_roots(bed.planner, (struct predict_root[]){{"role", 100}}, 1);
	plan(100);
	notice(PREDICT_CHANGED, export_put(bed.db, "role/deep/new", FILE_SIZE, 1));
	assert_int_equal(bed.staged_last, 1);
	assert_int_equal(bed.staleness, PLAN_FRESH);
	notice(PREDICT_CHANGED, ino("role", 2));
	assert_int_equal(bed.staged_last, 1);
	notice(PREDICT_CHANGED, ino("other", 2));
	assert_int_equal(bed.staged_last, 0);
}

static void a_miss_stages_its_surroundings_and_they_stay(G_GNUC_UNUSED void **state)
{
	fill("cold", 300);
	fill("used", 300);
	use("used", 0, 300, 1);
	plan(240);
	scans_opened(bed.scans, ino("cold", 290), FILE_SIZE, 1, bed.now);
	notice(PREDICT_MISSED, ino("cold", 290));
	assert_int_equal(count_staged("cold", 290, 300) + count_staged("cold", 0, 5), 15);
	assert_int_equal(bed.staged_last, bed.dropped_last);
	plan(240);
	assert_int_equal(count_staged("cold", 290, 300), 10);
	assert_int_equal(count_staged("used", 200, 300), 100);
}

static void a_return_to_old_work_stages_what_followed(G_GNUC_UNUSED void **state)
{
	fill("one", 1);
	fill("far/away", 200);
	fill("since", 300);
	use("one", 0, 1, 1);
	use("far/away", 5, 200, 20);
	bed.now += DAY;
	use("since", 0, 300, 1);
	plan(240);
	assert_int_equal(count_staged("far/away", 0, 200), 0);
	notice(PREDICT_OPENED, ino("one", 0));
	assert_int_equal(count_staged("far/away", 0, 200), 10);
	assert_int_equal(count_staged("far/away", 185, 186), 1);
}

static void unused_reserve_goes_back_to_history(G_GNUC_UNUSED void **state)
{
	fill("used", 95);
	fill("newer", 100);
	use("used", 0, 95, 1);
	plan(100);
	assert_int_equal(count_staged("used", 0, 95), 95);
}

static void scan(const char *folder, int count, int stride, bool process_each)
{
	for (int i = 0; i < count; i++) {
		uint64_t id = ino(folder, i * stride % count);
		scans_opened(bed.scans, id, FILE_SIZE, process_each ? 100 + i : 100, bed.now += MILLISECOND);
		notice(PREDICT_OPENED, id);
		if (!idmap_get(bed.staged, id))
			notice(PREDICT_MISSED, id);
	}
	bed.now += 2 * MINUTE;
}

static void scans_do_not_flush_work(G_GNUC_UNUSED void **state)
{
	fill("work", 80);
	fill("small", 200);
	fill("large", 1300);
	use("work", 0, 80, 1);
	plan(100);
	for (int style = 0; style < 4; style++) {
		scan("small", 200, style & 1 ? 7 : 1, style & 2);
		plan(100);
		assert_int_equal(count_staged("work", 0, 80), 80);
	}
	scan("large", 1300, 7, false);
	plan(100);
	assert_int_equal(count_staged("work", 0, 80), 80);
	const struct predict_history *history = history_view(bed.history);
	struct predict_use last;
	assert_false(history->last(history->self, ino("large", 1293), &last));
}

static void a_busy_program_is_no_scan(G_GNUC_UNUSED void **state)
{
	fill("headers", 400);
	for (int i = 0; i < 100; i++)
		assert_false(scans_opened(bed.scans, ino("headers", i * 157 % 400), FILE_SIZE, 1, bed.now++));
	assert_true(scans_settle(bed.scans, bed.now));
	assert_false(scans_settle(bed.scans, bed.now + MINUTE));
	const struct predict_history *history = history_view(bed.history);
	struct predict_use last;
	assert_true(history->last(history->self, ino("headers", 157), &last));
	assert_int_equal(last.sweep, 0);
}

/* One open that the laptop's cache cannot answer, as a mount reports it. Returns whether it missed. */
static bool fetch(uint64_t id)
{
	bool missed = !idmap_get(bed.staged, id);
	history_add(bed.history, id, bed.now += SECOND, 0);
	notice(PREDICT_OPENED, id);
	struct moves *moves = moves_new();
	planner_fetched(bed.planner, &(struct predict_event){PREDICT_OPENED, id, FILE_SIZE, false}, bed.now,
			moves);
	carry_out(moves);
	if (missed)
		notice(PREDICT_MISSED, id);
	return missed;
}

/* Reads the first `files` of the folder in turn, so many times. Returns the misses of the last round. */
static int loop(const char *folder, int files, int rounds, int room)
{
	int misses = 0;
	for (int i = 0; i < files * rounds; i++) {
		misses = (i % files ? misses : 0) + fetch(ino(folder, i % files));
		if (i % 10 == 9)
			plan(room);
	}
	return misses;
}

static void remount(const char *policy)
{
	g_autoptr(GBytes) state = planner_export(bed.planner);
	struct planner_host host = {file_index_view(bed.catalogue), history_view(bed.history), same_size,
				    NULL, NULL};
	planner_free(bed.planner);
	bed.planner = planner_new(&host, policy_of(policy));
	const char *data = g_bytes_get_data(state, NULL);
	assert_int_not_equal(planner_import(bed.planner, data, g_bytes_get_size(state) - 1), 0);
	assert_int_equal(planner_import(bed.planner, data, g_bytes_get_size(state)), 0);
}

static void a_used_file_is_staged_before_the_next_plan(G_GNUC_UNUSED void **state)
{
	fill("a", 100);
	plan(10);
	notice(PREDICT_OPENED, ino("a", 0));
	assert_int_equal(count_staged("a", 0, 1), 1);
	assert_int_equal(bed.dropped_last, 1);
}

static void part_of_a_long_loop_stays_even_after_a_remount(G_GNUC_UNUSED void **state)
{
	fill("loop", 60);
	planner_set_budget(bed.planner, 0, false);
	plan(40);
	assert_in_range(loop("loop", 60, 4, 40), 20, 30);
	remount("hoard,lru,neighbours,recent");
	planner_set_budget(bed.planner, 0, false);
	plan(40);
	assert_in_range(loop("loop", 60, 1, 40), 20, 35);
}

static void lru_alone_keeps_the_latest(G_GNUC_UNUSED void **state)
{
	fill("loop", 60);
	planner_set_policy(bed.planner, policy_of("hoard,lru"));
	plan(40);
	assert_int_equal(loop("loop", 60, 4, 40), 60);
	assert_int_equal(count_staged("loop", 20, 60), 40);
}

static void new_work_replaces_what_was_frequent(G_GNUC_UNUSED void **state)
{
	fill("old", 60);
	fill("new", 35);
	planner_set_budget(bed.planner, 0, false);
	plan(40);
	loop("old", 60, 10, 40);
	assert_int_equal(loop("new", 35, 6, 40), 0);
}

static void guesses_that_cost_hits_lose_their_room(G_GNUC_UNUSED void **state)
{
	fill("work", 99);
	fill("cold", 300);
	plan(100);
	loop("work", 99, 1, 100);
	for (int i = 0; i < 12; i++) {
		notice(PREDICT_MISSED, ino("cold", 20 * i));
		plan(100);
		loop("work", 99, 1, 100);
	}
	notice(PREDICT_MISSED, ino("cold", 280));
	assert_int_equal(count_staged("work", 0, 99), 99);
}

static void a_predictor_with_no_room_earns_it_by_ghost_hits(G_GNUC_UNUSED void **state)
{
	fill("used", 100);
	fill("new", 100);
	use("used", 0, 100, 1);
	planner_set_policy(bed.planner, policy_of("lru,recent"));
	plan(100);
	assert_int_equal(count_staged("new", 0, 100), 0);
	for (int i = 99; i > 93; i--)
		assert_true(fetch(ino("new", i)));
	plan(100);
	assert_in_range(count_staged("new", 0, 94), 2, 10);
}

static void guesses_keep_to_a_daily_budget(G_GNUC_UNUSED void **state)
{
	fill("cold", 100);
	fill("role", 10);
	fill("used", 10);
	fill("new", 200);
	use("used", 0, 10, 1);
	planner_set_budget(bed.planner, 40 * FILE_SIZE, false);
	planner_set_roots(bed.planner, (struct predict_root[]){{"role", 100}}, 1);
	plan(200);
	assert_int_equal(bed.staged_total, 10 + 10 + 30);
	for (int i = 0; i < 3; i++)
		notice(PREDICT_MISSED, ino("cold", 30 * i));
	assert_int_equal(count_staged("cold", 0, 100), 10);

	remount("lru,recent");
	planner_set_budget(bed.planner, 40 * FILE_SIZE, false);
	bed.now += 23 * HOUR;
	plan(200);
	assert_int_equal(bed.staged_last + bed.dropped_last, 0);
	bed.now += 2 * HOUR;
	plan(200);
	assert_int_equal(bed.staged_last, 30);
	planner_set_budget(bed.planner, 40 * FILE_SIZE, true);
	plan(300);
	assert_int_equal(count_staged("new", 0, 200), 200);
}

static void an_export_that_fits_is_staged_whole_by_default(G_GNUC_UNUSED void **state)
{
	fill("a", 100);
	planner_set_budget(bed.planner, GUESSES_AS_ROOM, false);
	plan(100);
	assert_int_equal(count_staged("a", 0, 100), 100);
}

static void a_bad_policy_is_refused_with_its_name(G_GNUC_UNUSED void **state)
{
	for (const char *const *name = (const char *[]){"lur", "/no/such.so", "/proc", NULL}; *name; name++) {
		g_autofree char *why = NULL;
		struct policy *policy;
		assert_int_not_equal(policy_load((const char *[]){"hoard", *name, NULL}, &policy, &why), 0);
		assert_null(policy);
		assert_non_null(strstr(why, *name));
	}
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
	const struct CMUnitTest tests[] = {
		TEST(with_no_set_up_the_newest_fill_the_room),
		TEST(files_of_one_age_are_each_ranked_once),
		TEST(priority_goes_before_use_and_age),
		TEST(files_that_cannot_be_staged_block_nothing),
		TEST(ranks_that_barely_move_cause_no_churn),
		TEST(a_new_file_displaces_the_tail_at_its_own_cost),
		TEST(a_role_takes_in_later_additions_and_changes),
		TEST(a_miss_stages_its_surroundings_and_they_stay),
		TEST(a_return_to_old_work_stages_what_followed),
		TEST(unused_reserve_goes_back_to_history),
		TEST(scans_do_not_flush_work),
		TEST(a_busy_program_is_no_scan),
		TEST(a_used_file_is_staged_before_the_next_plan),
		TEST(part_of_a_long_loop_stays_even_after_a_remount),
		TEST(lru_alone_keeps_the_latest),
		TEST(new_work_replaces_what_was_frequent),
		TEST(guesses_that_cost_hits_lose_their_room),
		TEST(a_predictor_with_no_room_earns_it_by_ghost_hits),
		TEST(guesses_keep_to_a_daily_budget),
		TEST(an_export_that_fits_is_staged_whole_by_default),
		TEST(a_bad_policy_is_refused_with_its_name),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
