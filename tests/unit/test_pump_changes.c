/* Changes, applied by a real pump. */
#include <errno.h>
#include <string.h>
#include <unistd.h>

#include "tests/unit/pump/client.h"

#define IN_2040 (INT64_C(2208988800) * SECOND + 123456789)
#define IN_2001 (INT64_C(1000000000) * SECOND + 1)

static struct result applied(struct outcome outcome)
{
	if (outcome.failure)
		fail_msg("failure %u: %s", outcome.failure, g_strerror((int)outcome.error));
	return outcome.result;
}

static void assert_refused(struct outcome outcome, int error)
{
	assert_int_equal(outcome.failure, FAILED_REFUSED);
	assert_int_equal(outcome.error, error);
}

static struct outcome create(struct client *client, const char *path, uint32_t mode, const char *text)
{
	struct change change = client_plan(client, CHANGE_CREATE, NULL, path);
	change.mode = mode;
	change.target = "../elsewhere";
	return client_change(client, change, text);
}

static struct outcome flagged(struct client *client, struct change change, uint8_t flags, const char *text)
{
	change.flags = flags;
	return client_change(client, change, text);
}

static void creates_each_kind_with_its_exact_mode(void **state)
{
	struct client *client = client_pair(*state);
	const uint32_t modes[] = {S_IFREG | 0666, S_IFREG,	  S_IFDIR | 03777,
				  S_IFLNK | 0777, S_IFIFO | 0622, S_IFSOCK | 0755};
	for (size_t i = 0; i < G_N_ELEMENTS(modes); i++) {
		char name[] = {(char)('a' + i), '\0'};
		struct attr made = applied(create(client, name, modes[i], NULL)).subject,
			    found = client_stat(client, name);
		assert_true(made.id == found.id && made.version == found.version);
		assert_int_equal(found.mode, modes[i]);
	}
	assert_string_equal(client_stat(client, "d").target, "../elsewhere");
	assert_refused(create(client, "disk", S_IFBLK | 0666, NULL), EPERM);
	assert_int_equal(applied(create(client, "su", S_IFREG | 06755, "x")).subject.mode, S_IFREG | 0755);
	shell("chmod u+s su");
	assert_int_equal(applied(client_change(client, client_plan(client, CHANGE_STORE, "su", NULL), "y"))
				 .subject.mode,
			 S_IFREG | 0755);

	struct result result = applied(create(client, "a", S_IFREG | 0600, "in its place"));
	assert_true(result.victim.id && !result.victim.nlink);
	assert_file("a", "in its place");
	applied(create(client, "c", S_IFLNK | 0777, NULL));
	shell("test -L c; test -z \"$(find . -name '.?*')\"");
}

static void sets_times_of_files_and_folders(void **state)
{
	struct client *client = client_pair(*state);
	struct change change = client_plan(client, CHANGE_CREATE, NULL, "f");
	change.mtime = IN_2001;
	change.to.folder_mtime = IN_2040;
	struct result result = applied(flagged(client, change, CHANGE_SET_MTIME, "text"));
	assert_true(result.subject.mtime == IN_2001 && result.to_folder.mtime == IN_2040);
	result = applied(client_change(client, client_plan(client, CHANGE_REMOVE, "f", NULL), NULL));
	assert_true(result.from_folder.mtime == IN_2040 && !result.subject.nlink);

	shell("touch ../target; ln -s ../target link");
	for (const char *const *path = WORDS("", "link"); *path; path++) {
		change = client_plan(client, CHANGE_SETATTR, *path, NULL);
		change.atime = change.mtime = IN_2001;
		change.mode = 0711;
		applied(flagged(client, change, CHANGE_SET_MODE | CHANGE_SET_ATIME | CHANGE_SET_MTIME, NULL));
		assert_int_equal(client_stat(client, *path).mtime, IN_2001);
	}
	shell("test $(stat -c %a .) = 711; test $(stat -c %a ../target) = 644; test ../target -nt .");
}

static void stores_ranges_in_place_and_leaves_holes(void **state)
{
	shell("printf 0123456789 > f; ln f twin");
	struct client *client = client_pair(*state);
	struct change change = client_plan(client, CHANGE_STORE, "f", NULL);
	change.keep = 4;
	change.size = INT64_C(5) << 30;
	change.data_size = 5;
	client_send_data(client, change.id, 0, 1, "ab", 2);
	client_send_data(client, change.id, 2, change.size - 4, "end", 3);
	struct attr file = applied(client_change(client, change, NULL)).subject;
	assert_true(file.id == change.subject.id && file.size == change.size && file.blocks < 1024);
	assert_memory_equal(client_read(client, "twin", file, 0, 0).bytes, "0ab3\0\0\0\0\0\0", 10);
	struct data tail = client_read(client, "f", file, change.size / CHUNK_SIZE - 1, 0);
	assert_string_equal(tail.bytes + CHUNK_SIZE - 4, "end");
}

static void pipelined_changes_depend_on_earlier_results(void **state)
{
	struct client *client = client_pair(*state), *other = client_pair(*state);
	client_stat(other, "");
	struct change_path root = {.path = "", .folder.id = ROOT_ID};
	const struct change changes[] = {
		{1, CHANGE_CREATE, .to = {"d", root.folder, 0}, .mode = S_IFDIR | 0755},
		{2, CHANGE_CREATE, .to = {"d/t", {.after = 1}, 0}, .mode = S_IFREG | 0644},
		{3, CHANGE_RENAME, .from = {"d/t", {.after = 1}, 0}, .to = {"f", root.folder, 0},
		 .subject.after = 2},
		{4, CHANGE_LINK, .from = {"f", root.folder, 0}, .to = {"d/l", {.after = 1}, 0},
		 .subject.after = 3},
		{5, CHANGE_REMOVE, .from = {"f", root.folder, 0}, .subject.after = 4},
		{6, CHANGE_STORE, .from = {"d/l", {.after = 1}, 0}, .subject.after = 5, .size = 7},
		{7, CHANGE_RENAME, .from = {"d", root.folder, 0}, .to = {"e", root.folder, 0},
		 .subject.after = 1},
	};
	for (size_t i = 0; i < G_N_ELEMENTS(changes); i++)
		client_send_change(client, &changes[i]);
	uint64_t folder = applied(client_await_outcome(client, 7)).subject.id;
	assert_int_equal(applied(client_await_outcome(client, 5)).subject.nlink, 1);
	shell("test \"$(find . -mindepth 1 -printf '%p ')\" = './e ./e/l '; test $(stat -c %s e/l) = 7");

	/*
	 * The new folder is watched though it was never listed, and no write was reported as another
	 * program's.
	 */
	assert_int_equal(mkdir("e/sentinel", 0755), 0);
	client_await_callback(other, CALLBACK_ENTRY, folder, "sentinel");
	for (guint i = 0; i < other->callbacks->len; i++) {
		uint8_t kind = g_array_index(other->callbacks, struct callback, i).kind;
		assert_true(kind == CALLBACK_ENTRY || kind == CALLBACK_SELF);
	}
	assert_int_equal(g_array_index(client->callbacks, struct callback, 0).kind, CALLBACK_APPLIED);
}

static void many_changes_share_their_syncs(void **state)
{
	enum { COUNT = 300 };
	struct client *client = client_pair(*state);
	struct change change = client_plan(client, CHANGE_CREATE, NULL, "0");
	for (change.id = 1; change.id <= COUNT; change.id++) {
		change.to.path = desktop_keep(*state, g_strdup_printf("%d", (int)change.id));
		change.size = change.data_size = strlen(change.to.path);
		client_send_data(client, change.id, 0, 0, change.to.path, change.size);
		client_send_change(client, &change);
	}
	applied(client_await_outcome(client, COUNT));
	unsigned groups = 0;
	for (uint64_t next = 1; next <= COUNT; groups++)
		for (struct reader ids = client_await(client, MSG_DURABLE); wire_more(&ids); next++) {
			assert_int_equal(wire_get_u64(&ids), next);
			const char *name = desktop_keep(*state, g_strdup_printf("%d", (int)next));
			assert_file(name, name);
		}
	assert_true(groups < COUNT);
}

static void a_stale_change_halts_all_until_the_restart(void **state)
{
	shell("echo base > f; mkdir full; touch full/x");
	struct client *client = client_pair(*state);
	struct change store = client_plan(client, CHANGE_STORE, "f", NULL);
	struct change next = client_plan(client, CHANGE_CREATE, NULL, "next");
	put_file("f", "desktop");
	client_send_change(client, &store);
	assert_int_equal(client_change(client, next, NULL).failure, FAILED_SKIPPED);
	assert_int_equal(client_await_outcome(client, store.id).failure, FAILED_STALE);
	assert_int_equal(client_change(client, next, NULL).failure, FAILED_SKIPPED);
	assert_file("f", "desktop");
	assert_false(exists("next"));
	applied(flagged(client, next, CHANGE_RESTART, NULL));

	struct change stale[] = {
		client_plan(client, CHANGE_REMOVE, "full", NULL),
		client_plan(client, CHANGE_CREATE, NULL, "taken"),
		client_plan(client, CHANGE_RENAME, "next", "f"),
		client_plan(client, CHANGE_REMOVE, "f", NULL),
		client_plan(client, CHANGE_CREATE, NULL, "full/y"),
	};
	stale[4].to.folder.id++;
	shell("echo desktop again > f; touch taken");
	for (size_t i = 0; i < G_N_ELEMENTS(stale); i++)
		assert_int_equal(flagged(client, stale[i], CHANGE_RESTART, NULL).failure, FAILED_STALE);
	assert_file("f", "desktop again\n");
}

static void a_refusal_stops_only_what_depends_on_it(void **state)
{
	((struct desktop *)*state)->unprivileged = true;
	shell("mkdir shut; echo old > shut/f; chmod 444 shut/f; chmod 555 shut");
	struct client *client = client_pair(*state);
	struct change refused = client_plan(client, CHANGE_CREATE, NULL, "shut/new");
	struct change dependent = client_plan(client, CHANGE_STORE, "shut/new", NULL);
	dependent.subject.after = refused.id;
	assert_refused(client_change(client, refused, NULL), EACCES);
	assert_int_equal(client_change(client, dependent, "x").failure, FAILED_SKIPPED);
	assert_refused(client_change(client, client_plan(client, CHANGE_STORE, "shut/f", NULL), "new"),
		       EACCES);

	applied(flagged(client, refused, CHANGE_FORCE, NULL));
	applied(flagged(client, client_plan(client, CHANGE_STORE, "shut/f", NULL), CHANGE_FORCE, "new"));
	struct result result = applied(
		flagged(client, client_plan(client, CHANGE_RENAME, "shut/f", "shut/g"), CHANGE_FORCE, NULL));
	assert_true(result.subject.mode == (S_IFREG | 0444) && result.to_folder.mode == (S_IFDIR | 0555));
	assert_file("shut/g", "new");
	assert_int_equal(client_stat(client, "shut").mode, S_IFDIR | 0555);
}

static void a_read_only_pump_refuses(void **state)
{
	put_file("f", "kept");
	desktop_start(*state, WORDS("--read-only"));
	struct client *client = client_pair(*state);
	assert_true(client->flags & WELCOME_READ_ONLY);
	assert_refused(create(client, "new", S_IFREG | 0644, "x"), EROFS);
	assert_refused(client_change(client, client_plan(client, CHANGE_STORE, "f", NULL), "x"), EROFS);
	assert_refused(client_change(client, client_plan(client, CHANGE_REMOVE, "f", NULL), NULL), EROFS);
	assert_file("f", "kept");
	assert_false(exists("new"));
}

static void a_held_file_stays_readable_until_it_is_released(void **state)
{
	shell("printf A > a; printf B > b");
	struct client *client = client_pair(*state);
	struct attr a = client_stat(client, "a"), b = client_stat(client, "b");
	applied(flagged(client, client_plan(client, CHANGE_REMOVE, "a", NULL), CHANGE_HOLD, NULL));
	applied(flagged(client, client_plan(client, CHANGE_CREATE, NULL, "b"), CHANGE_HOLD, "new"));
	assert_string_equal(client_read(client, "a", a, 0, 0).bytes, "A");
	assert_int_equal(client_read(client, "b", b, 0, 0).version, b.version);
	assert_int_equal(client_read(client_pair(*state), "a", a, 0, 0).error, ESTALE);

	client->still_held = b.id;
	assert_true(client_connect(client));
	assert_int_equal(client_read(client, "a", a, 0, 0).error, ESTALE);
	assert_string_equal(client_read(client, "b", b, 0, 0).bytes, "B");
	GByteArray *release = tunnel_message(MSG_RELEASE, 0);
	wire_put_u64(release, b.id);
	client_send(client, release);
	for (int64_t deadline = clock_now() + TIMEOUT; !client_read(client, "b", b, 0, 0).error;)
		assert_true(clock_now() < deadline);
}

static void results_are_remembered_until_they_are_forgotten(void **state)
{
	struct client *client = client_pair(*state);
	struct change change = client_plan(client, CHANGE_CREATE, NULL, "f");
	uint64_t id = applied(client_change(client, change, "once")).subject.id;
	desktop_kill(*state);
	assert_int_equal(unlink("f"), 0);
	desktop_start(*state, NULL);
	assert_true(client_connect(client));
	assert_int_equal(client->remembered->len, 1);
	assert_int_equal(applied(client_await_outcome(client, change.id)).subject.id, id);
	assert_int_equal(client_pair(*state)->remembered->len, 0);

	client_await(client, MSG_DURABLE);
	assert_int_equal(applied(client_change(client, change, "once")).subject.id, id);
	assert_false(exists("f"));
	GByteArray *forget = tunnel_message(MSG_FORGET, 0);
	wire_put_u64(forget, change.id);
	client_send(client, forget);
	applied(create(client, "g", S_IFREG | 0644, NULL));
	assert_true(client_connect(client));
	assert_true(client->remembered->len == 1 &&
		    g_array_index(client->remembered, uint64_t, 0) == change.id + 1);
}

static void a_large_file_resumes_where_it_was_cut_off(void **state)
{
	enum { PART = 700 * 1000 };
	struct client *client = client_pair(*state);
	const char *first = desktop_keep(*state, g_strnfill(PART, 'a')),
		   *second = desktop_keep(*state, g_strnfill(PART, 'b'));
	struct change change = client_plan(client, CHANGE_CREATE, NULL, "big");
	change.size = change.data_size = UINT64_C(2) * PART;
	client_send_data(client, change.id, 0, 0, first, PART);
	struct reader spooled = client_await(client, MSG_SPOOLED);
	assert_int_equal(wire_get_u64(&spooled), PART);
	desktop_kill(*state);
	desktop_start(*state, NULL);
	assert_true(client_connect(client));
	assert_true(client->partial_change == change.id && client->partial_bytes == PART);
	applied(create(client, "small", S_IFREG | 0644, "in between"));
	client_send_data(client, change.id, PART, PART, second, PART);
	applied(client_change(client, change, NULL));
	assert_file("big", desktop_keep(*state, g_strconcat(first, second, NULL)));

	change = client_plan(client, CHANGE_STORE, "big", NULL);
	change.size = change.data_size = UINT64_C(2) * PART;
	client_send_data(client, change.id, PART, PART, first, PART);
	assert_int_equal(client_change(client, change, NULL).failure, FAILED_SKIPPED);
	client_send_data(client, change.id, 0, 0, second, PART);
	client_send_data(client, change.id, PART, PART, first, PART);
	applied(client_change(client, change, NULL));
	assert_file("big", desktop_keep(*state, g_strconcat(second, first, NULL)));
	desktop_stop(*state);
	shell("test -z \"$(find ../state -name 'spool-*')\"");
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		desktop_test(creates_each_kind_with_its_exact_mode),
		desktop_test(sets_times_of_files_and_folders),
		desktop_test(stores_ranges_in_place_and_leaves_holes),
		desktop_test(pipelined_changes_depend_on_earlier_results),
		desktop_test(many_changes_share_their_syncs),
		desktop_test(a_stale_change_halts_all_until_the_restart),
		desktop_test(a_refusal_stops_only_what_depends_on_it),
		desktop_test(a_read_only_pump_refuses),
		desktop_test(a_held_file_stays_readable_until_it_is_released),
		desktop_test(results_are_remembered_until_they_are_forgotten),
		desktop_test(a_large_file_resumes_where_it_was_cut_off),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
