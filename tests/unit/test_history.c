#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <errno.h>

#include "common/base/clock.h"
#include "predict/history.h"
#include "tests/unit/made_export.h"

struct machine {
	struct db *db;
	struct file_index *catalogue;
	struct history *history;
	GString *order;
};

static void set_roles(struct machine *machine, const char *list)
{
	g_auto(GStrv) names = g_strsplit(list, " ", -1);
	history_set_roles(machine->history, (const char *const *)names);
}

/* The order of `paths` decides their inos, so that two machines can disagree on them. */
static struct machine machine_new(const char *paths)
{
	struct machine machine = {.db = export_new(":memory:"), .order = g_string_new(NULL)};
	g_auto(GStrv) list = g_strsplit(paths, " ", -1);
	for (char **path = list; *path; path++)
		export_put(machine.db, *path, 1, 1);
	machine.catalogue = file_index_new(machine.db);
	machine.history = history_new(file_index_view(machine.catalogue));
	set_roles(&machine, "default");
	return machine;
}

static void machine_free(struct machine *machine)
{
	history_free(machine->history);
	file_index_free(machine->catalogue);
	db_close(machine->db);
	g_string_free(machine->order, TRUE);
}

#define auto_machine __attribute__((cleanup(machine_free))) struct machine

static void use(struct machine *machine, const char *path, int64_t time)
{
	history_add(machine->history, mirror_resolve(machine->db, path), time, 0);
}

static bool note(void *context, const struct predict_use *each)
{
	struct machine *machine = context;
	g_autofree char *path = mirror_path(machine->db, each->id);
	g_string_append_printf(machine->order, "%s%s", machine->order->len ? " " : "", path);
	return true;
}

static const char *order(struct machine *machine)
{
	const struct predict_history *view = history_view(machine->history);
	file_index_refresh(machine->catalogue);
	history_relink(machine->history);
	g_string_truncate(machine->order, 0);
	view->latest(view->self, note, machine);
	return machine->order->str;
}

static int merge(struct machine *machine, GBytes *bytes, int64_t now)
{
	return history_merge(machine->history, g_bytes_get_data(bytes, NULL), g_bytes_get_size(bytes), now,
			     NULL);
}

static void each_role_has_its_own_list(G_GNUC_UNUSED void **state)
{
	auto_machine machine = machine_new("a b c");
	set_roles(&machine, "thesis photos");
	use(&machine, "a", 1);
	use(&machine, "b", 2);
	set_roles(&machine, "photos");
	use(&machine, "c", 3);
	use(&machine, "a", 4);
	assert_string_equal(order(&machine), "a c b");
	set_roles(&machine, "thesis");
	assert_string_equal(order(&machine), "b a");
}

static void scans_come_last_and_refresh_nothing(G_GNUC_UNUSED void **state)
{
	auto_machine machine = machine_new("a b short long");
	use(&machine, "a", 1);
	use(&machine, "b", 2);
	history_add(machine.history, mirror_resolve(machine.db, "short"), 3, 40);
	history_add(machine.history, mirror_resolve(machine.db, "long"), 4, 500);
	history_add(machine.history, mirror_resolve(machine.db, "a"), 4, 500);
	assert_string_equal(order(&machine), "b a short long");
	use(&machine, "long", 5);
	assert_string_equal(order(&machine), "long b a short");
}

static void machines_merge_by_path(G_GNUC_UNUSED void **state)
{
	auto_machine old = machine_new("d/a d/b c\xff late"), new = machine_new("c\xff d/b d/a");
	use(&old, "d/a", 10);
	use(&old, "late", 20);
	use(&old, "c\xff", 30);
	use(&new, "d/b", 25);
	use(&new, "d/a", 40);
	g_autoptr(GBytes) bytes = history_export(old.history, HISTORY_MAX);
	assert_int_equal(merge(&new, bytes, 100), 0);
	assert_int_equal(merge(&new, bytes, 100), 0);
	assert_string_equal(order(&new), "d/a c\xff d/b");
	export_put(new.db, "late", 1, 1);
	assert_string_equal(order(&new), "d/a c\xff d/b late");
}

static void a_clock_that_runs_ahead_wins_nothing(G_GNUC_UNUSED void **state)
{
	auto_machine ahead = machine_new("a b"), machine = machine_new("a b");
	use(&ahead, "a", 1000 * DAY);
	g_autoptr(GBytes) bytes = history_export(ahead.history, HISTORY_MAX);
	assert_int_equal(merge(&machine, bytes, 100), 0);
	use(&machine, "b", 101);
	assert_string_equal(order(&machine), "b a");
}

static void history_follows_renames_and_saves_by_rename(G_GNUC_UNUSED void **state)
{
	auto_machine machine = machine_new("d/a b");
	use(&machine, "d/a", 1);
	use(&machine, "b", 2);
	db_run(machine.db, "UPDATE entries SET name = ? WHERE name = ?", "ss", "e", "d");
	db_run(machine.db, "UPDATE entries SET name = ? WHERE name = ?", "ss", "b~", "b");
	export_put(machine.db, "b", 1, 1);
	assert_string_equal(order(&machine), "b e/a");
}

static void damaged_and_newer_records_change_nothing(G_GNUC_UNUSED void **state)
{
	auto_machine old = machine_new("a b"), new = machine_new("a b");
	use(&old, "a", 1);
	use(&old, "b", 2);
	g_autoptr(GByteArray) bytes = g_bytes_unref_to_array(history_export(old.history, HISTORY_MAX));
	for (guint size = 0; size < bytes->len; size++)
		assert_int_equal(history_merge(new.history, bytes->data, size, 9, NULL), -EINVAL);
	bytes->data[bytes->len - 8] ^= 1;
	assert_int_equal(history_merge(new.history, bytes->data, bytes->len, 9, NULL), -EINVAL);
	bytes->data[7] = HISTORY_VERSION + 1;
	assert_int_equal(history_merge(new.history, bytes->data, bytes->len, 9, NULL), -EPROTONOSUPPORT);
	assert_string_equal(order(&new), "");
}

static char *numbered_path(G_GNUC_UNUSED void *self, uint64_t id)
{
	return g_strdup_printf("%u", (unsigned)id);
}

static void history_is_bounded_and_keeps_the_latest(G_GNUC_UNUSED void **state)
{
	struct predict_catalogue catalogue = {.path = numbered_path};
	struct history *history = history_new(&catalogue);
	const struct predict_history *view = history_view(history);
	history_set_roles(history, (const char *[]){"default", NULL});
	for (int id = 1; id <= HISTORY_FILES_MAX + 10; id++)
		history_add(history, id, id, 0);
	struct predict_use last;
	assert_false(view->last(view->self, 10, &last));
	assert_true(view->last(view->self, 11, &last));

	g_autoptr(GBytes) bytes = history_export(history, 2000);
	assert_in_range(g_bytes_get_size(bytes), 1000, 2000);
	auto_machine other = machine_new("11 32778");
	assert_int_equal(merge(&other, bytes, DAY), 0);
	assert_string_equal(order(&other), "32778");
	history_free(history);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(each_role_has_its_own_list),
		cmocka_unit_test(scans_come_last_and_refresh_nothing),
		cmocka_unit_test(machines_merge_by_path),
		cmocka_unit_test(a_clock_that_runs_ahead_wins_nothing),
		cmocka_unit_test(history_follows_renames_and_saves_by_rename),
		cmocka_unit_test(damaged_and_newer_records_change_nothing),
		cmocka_unit_test(history_is_bounded_and_keeps_the_latest),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
