/* Listings, callbacks and reads, from a real pump. */
#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "tests/unit/pump/client.h"

static void lists_breadth_first_within_the_budget(void **state)
{
	shell("mkdir -p a/deep b; echo 1 > a/deep/f; echo 22 > b/g; ln -s /no/where link; ln b/g hard");
	struct client *client = client_pair(*state);
	struct listed *root = client_list(client, "", ROOT_ID, 0, 100), *a = root->next, *b = a->next;
	assert_int_equal(root->count, 4);
	assert_int_equal(root->listing.ttl_ms, 0);
	assert_int_equal(root->listing.self.id, ROOT_ID);
	assert_string_equal(listed_attr(root, "link").target, "/no/where");
	assert_int_equal(a->listing.id, listed_attr(root, "a").id);
	assert_int_equal(listed_attr(b, "g").id, listed_attr(root, "hard").id);
	assert_int_equal(listed_attr(b->next, "f").size, 2);
	assert_null(b->next->next);

	assert_null(client_list(client, "", ROOT_ID, 0, 4)->next);
	assert_null(client_list(client, "", ROOT_ID, 0, 5)->next->next);
	struct listed *same = client_list(client, "", ROOT_ID, root->digest, 100);
	assert_true(same->listing.flags & LISTING_SAME && !same->count && !same->next);
	struct listed *other = client_list(client, "", ROOT_ID, root->digest + 1, 100);
	assert_true(other->count == 4 && !other->next);
	assert_int_equal(client_list(client, "a", b->listing.id, 0, 0)->listing.error, ESTALE);
}

static void a_large_folder_comes_in_pieces(void **state)
{
	put_file("seed", "");
	for (int i = 0; i < 3000; i++)
		assert_int_equal(link("seed", desktop_keep(*state, g_strdup_printf("%0200d", i))), 0);
	struct listed *root = client_list(client_pair(*state), "", ROOT_ID, 0, 0);
	assert_int_equal(root->count, 3001);
	assert_true(root->records > 1);
}

static void every_kind_of_change_raises_a_callback(void **state)
{
	shell("mkdir d; echo one > d/f");
	struct client *client = client_pair(*state);
	struct attr file = client_stat(client, "d/f");
	uint64_t folder = client_stat(client, "d").id;

	shell("cp -p d/f ../was; echo two 1<> d/f; touch -r ../was d/f");
	struct callback callback = client_await_callback(client, CALLBACK_REWRITTEN, folder, "f");
	assert_true(callback.attr.id == file.id && callback.attr.version != file.version);

	assert_int_equal(rename("d/f", "g"), 0);
	assert_int_equal(client_await_callback(client, CALLBACK_ENTRY, ROOT_ID, "g").attr.id, file.id);
	while (client_await_callback(client, CALLBACK_ENTRY, folder, "f").attr.id)
		continue;
	client_await_callback(client, CALLBACK_SELF, folder, NULL);

	assert_int_equal(chmod(".", 0750), 0);
	while (client_await_callback(client, CALLBACK_SELF, ROOT_ID, NULL).attr.mode != (S_IFDIR | 0750))
		continue;
}

static void follows_a_folder_that_moves(void **state)
{
	shell("mkdir -p a/b/c other");
	struct client *first = client_pair(*state);
	uint64_t deep = client_stat(first, "a/b/c").id, other = client_stat(first, "other").id;
	desktop_stop(*state);
	struct client *client = client_pair(*state);
	client_list(client, "a/b/c", deep, 0, 0);
	client_list(client, "other", other, 0, 0);
	shell("mv a other/moved; touch other/moved/b/c/new");
	assert_true(client_await_callback(client, CALLBACK_ENTRY, deep, "new").attr.id);
	shell("mv other/moved ..; touch ../moved/b/c/private");
	client_await_callback(client, CALLBACK_LAPSED, deep, NULL);
	for (guint i = 0; i < client->callbacks->len; i++)
		assert_string_not_equal(g_array_index(client->callbacks, struct callback, i).name, "private");
}

static void a_reconnect_resumes_the_callbacks(void **state)
{
	struct client *client = client_pair(*state), *witness = client_pair(*state);
	client_stat(client, "");
	client_hang_up(client);
	put_file("missed", "");
	client_await_callback(witness, CALLBACK_ENTRY, ROOT_ID, "missed");
	assert_true(client_connect(client) && client->flags & WELCOME_RESUMED);
	assert_string_equal(g_array_index(client->callbacks, struct callback, 0).name, "missed");
	client->cursor += 1000;
	assert_true(client_connect(client) && !(client->flags & WELCOME_RESUMED));
	desktop_stop(*state);
	desktop_start(*state, NULL);
	assert_true(client_connect(client) && !(client->flags & WELCOME_RESUMED));
}

static void lost_events_end_every_promise(void **state)
{
	struct desktop *desktop = *state;
	g_autofree char *limit = NULL;
	assert_true(g_file_get_contents("/proc/sys/fs/inotify/max_queued_events", &limit, NULL, NULL));
	shell("touch a b");
	struct client *client = client_pair(desktop);
	client_stat(client, "");
	kill(desktop->pump, SIGSTOP);
	waitpid(desktop->pump, NULL, WUNTRACED);
	for (guint64 i = g_ascii_strtoull(limit, NULL, 10) + 10; i--;)
		chmod(i % 2 ? "a" : "b", 0600);
	kill(desktop->pump, SIGCONT);
	client_await_callback(client, CALLBACK_LAPSED, 0, NULL);
	assert_true(client->callbacks->len < 20);
}

static void the_rescan_finds_what_raises_no_event(void **state)
{
	shell("echo old > f; ln f ../side-door");
	desktop_start(*state, WORDS("--rescan", "20ms"));
	struct client *client = client_pair(*state);
	uint64_t before = client_list(client, "", ROOT_ID, 0, 0)->digest;
	assert_int_equal(truncate("../side-door", 1), 0);
	uint64_t after = client_list(client, "", ROOT_ID, 0, 0)->digest;
	assert_int_not_equal(before, after);
	while (client_await_callback(client, CALLBACK_DIGEST, ROOT_ID, NULL).digest != after)
		continue;
}

static void a_folder_without_a_watch_gets_a_time_to_live(void **state)
{
	shell("mkdir old new; touch -d '100 seconds ago' old");
	desktop_start(*state, WORDS("--watches", "1"));
	struct client *client = client_pair(*state);
	struct listed *root = client_list(client, "", ROOT_ID, 0, 100), *new = root->next, *old = new->next;
	assert_int_equal(root->listing.ttl_ms, 0);
	assert_in_range(new->listing.ttl_ms, 1000, 9000);
	assert_in_range(old->listing.ttl_ms, 10000, 19000);
	put_file("old/f", "");
	assert_in_range(client_list(client, "old", old->listing.id, old->digest, 0)->listing.ttl_ms, 1000,
			9000);

	struct change change = client_plan(client, CHANGE_CREATE, NULL, "made");
	change.mode = S_IFDIR | 0755;
	client_await_callback(client, CALLBACK_LAPSED, client_change(client, change, NULL).result.subject.id,
			      NULL);
	const char *warning = strstr(desktop_log(*state), "no inotify watch");
	assert_true(warning && !strstr(warning + 1, "no inotify watch"));
}

static void an_export_that_is_away_is_an_outage(void **state)
{
	put_file("f", "kept");
	struct client *client = client_pair(*state);
	client_stat(client, "");
	shell("cd ..; mv export disk; mkdir export");
	client_await_refusal(client, REFUSED_FOR_NOW, "unmounted");
	assert_false(client_connect(client));
	desktop_stop(*state);
	desktop_start(*state, NULL);
	assert_false(client_connect(client));
	client_await_refusal(client, REFUSED_FOR_NOW, "empty folder");
	shell("cd ..; mv -T disk export");
	assert_true(client_connect(client));
	assert_int_equal(client_stat(client, "f").size, 4);

	shell("cd ..; mv export disk; mkdir restored; echo x > restored/g; mv restored export");
	assert_true(client_connect(client));
	assert_int_equal(client_stat(client, "g").size, 2);
}

static void what_the_pump_may_not_read_is_flagged(void **state)
{
	((struct desktop *)*state)->unprivileged = true;
	shell("mkdir shut blind; touch blind/f secret; chmod 0 shut secret; chmod 444 blind");
	struct client *client = client_pair(*state);
	struct listed *root = client_list(client, "", ROOT_ID, 0, 100);
	assert_int_equal(root->next->listing.error, EACCES);
	assert_int_equal(root->next->next->listing.error, EACCES);
	assert_int_equal(listed_attr(root, "secret").flags, ATTR_UNREADABLE);
	assert_int_equal(client_read(client, "secret", listed_attr(root, "secret"), 0, 0).error, EACCES);
}

static void reads_chunks_of_one_version(void **state)
{
	shell("truncate -s 64K f; printf tail >> f; touch -a -d 2001-01-01 f; mkfifo fifo");
	struct client *client = client_pair(*state);
	struct attr file = client_stat(client, "f");
	struct data data = client_read(client, "f", file, 0, 0);
	assert_true(!data.error && data.version == file.version && data.size == CHUNK_SIZE);
	assert_string_equal(client_read(client, "f", file, 1, READ_BACKGROUND).bytes, "tail");
	data = client_read(client, "f", file, 9, 0);
	assert_true(!data.error && !data.size);
	assert_int_equal(client_stat(client, "f").atime, file.atime);
	assert_int_equal(client_read(client, "fifo", client_stat(client, "fifo"), 0, 0).error, ESTALE);

	shell("cp -p f ../was; printf X 1<> f; touch -r ../was f");
	assert_int_equal(client_read(client, "f", file, 0, 0).error, ESTALE);
	data = client_read(client, "f", file, 0, READ_ANY_VERSION);
	assert_true(data.bytes[0] == 'X' && data.version == client_stat(client, "f").version);
}

static void a_reader_keeps_its_version_of_a_replaced_file(void **state)
{
	put_file("f", "old");
	put_file("unread", "old");
	struct client *client = client_pair(*state);
	struct attr file = client_stat(client, "f"), unread = client_stat(client, "unread");
	client_read(client, "f", file, 0, 0);
	assert_true(g_file_set_contents("f", "new", 3, NULL) &&
		    g_file_set_contents("unread", "new", 3, NULL));
	struct data data = client_read(client, "f", file, 0, 0);
	assert_string_equal(data.bytes, "old");
	assert_int_equal(data.version, file.version);
	assert_int_equal(client_read(client, "unread", unread, 0, 0).error, ESTALE);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		desktop_test(lists_breadth_first_within_the_budget),
		desktop_test(a_large_folder_comes_in_pieces),
		desktop_test(every_kind_of_change_raises_a_callback),
		desktop_test(follows_a_folder_that_moves),
		desktop_test(a_reconnect_resumes_the_callbacks),
		desktop_test(lost_events_end_every_promise),
		desktop_test(the_rescan_finds_what_raises_no_event),
		desktop_test(a_folder_without_a_watch_gets_a_time_to_live),
		desktop_test(an_export_that_is_away_is_an_outage),
		desktop_test(what_the_pump_may_not_read_is_flagged),
		desktop_test(reads_chunks_of_one_version),
		desktop_test(a_reader_keeps_its_version_of_a_replaced_file),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
