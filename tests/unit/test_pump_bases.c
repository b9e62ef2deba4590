/* Changes whose data is taken from a file that the desktop has. */
#include <signal.h>
#include <string.h>

#include "tests/unit/pump/client.h"

/* Creates "new" with `text`, all of it taken from the base. */
static struct outcome create_from(struct client *client, struct change_copy base, const char *text)
{
	struct change change = client_plan(client, CHANGE_CREATE, NULL, "new");
	change.flags |= CHANGE_RESTART;
	change.size = change.data_size = strlen(text);
	base.change = change.id;
	client_send_copy(client, base, text);
	client_send_change(client, &change);
	return client_await_outcome(client, change.id);
}

static struct change_copy base_at(struct client *client, const char *path, uint64_t offset)
{
	return (struct change_copy){.path = path, .id = client_stat(client, path).id, .base_offset = offset};
}

static void keep(struct client *client, const char *path, uint64_t handle, bool snapshot)
{
	GByteArray *message = tunnel_message(MSG_KEEP_BASE, 0);
	keep_base_put(message, &(struct keep_base){path, client_stat(client, path).id, handle, snapshot});
	client_send(client, message);
}

static void only_bytes_with_the_right_digest_are_taken(void **state)
{
	put_file("f", "one two three");
	struct client *client = client_pair(*state);
	assert_int_equal(create_from(client, base_at(client, "f", 3), "two").failure, FAILED_BASE);
	assert_int_equal(create_from(client, base_at(client, "f", 8), "three four").failure, FAILED_BASE);
	assert_false(exists("new"));
	assert_int_equal(create_from(client, base_at(client, "f", 4), "two").failure, 0);
	assert_file("new", "two");
}

static void later_changes_do_not_overtake_one_that_lacks_its_base(void **state)
{
	struct client *client = client_pair(*state);
	assert_int_equal(create_from(client, (struct change_copy){.path = "gone", .id = 5}, "x").failure,
			 FAILED_BASE);
	struct change later = client_plan(client, CHANGE_CREATE, NULL, "later");
	assert_int_equal(client_change(client, later, "text").failure, FAILED_SKIPPED);
	later.flags |= CHANGE_RESTART;
	assert_int_equal(client_change(client, later, "text").failure, 0);
}

static void a_base_is_a_readable_file_in_the_export(void **state)
{
	((struct desktop *)*state)->unprivileged = true;
	shell("printf secret | tee ../outside > closed; chmod 0 closed; ln -s ../outside link; ln -s .. up");
	struct client *client = client_pair(*state);
	const struct change_copy bases[] = {
		base_at(client, "closed", 0), base_at(client, "link", 0), {.path = "up/outside", .id = 5}};
	for (size_t i = 0; i < G_N_ELEMENTS(bases); i++)
		assert_int_equal(create_from(client, bases[i], "secret").failure, FAILED_BASE);
	client_send_copy(client, (struct change_copy){.change = 1, .path = "../outside"}, "secret");
	client_await_refusal(client, REFUSED_FOR_NOW, "malformed");
	assert_false(exists("new"));
}

static void a_base_is_named_as_the_changes_before_leave_it(void **state)
{
	put_file("f", "text");
	struct client *client = client_pair(*state);
	struct change_copy base = base_at(client, "f", 0);
	struct change rename = client_plan(client, CHANGE_RENAME, "f", "g");
	struct change create = client_plan(client, CHANGE_CREATE, NULL, "new");
	create.size = create.data_size = 4;
	base.change = create.id;
	base.path = "g";
	kill(client->desktop->pump, SIGSTOP);
	client_send_change(client, &rename);
	client_send_copy(client, base, "text");
	client_send_change(client, &create);
	client_spin(client);
	kill(client->desktop->pump, SIGCONT);
	assert_int_equal(client_await_outcome(client, create.id).failure, 0);
	assert_file("new", "text");
}

static void a_kept_base_lasts_as_long_as_its_connection(void **state)
{
	put_file("removed", "first");
	put_file("rewritten", "second");
	struct client *client = client_pair(*state);
	keep(client, "removed", 7, false);
	client_change(client, client_plan(client, CHANGE_REMOVE, "removed", NULL), NULL);
	keep(client, "rewritten", 8, true);
	client_change(client, client_plan(client, CHANGE_STORE, "rewritten", NULL), "other");
	struct change_copy first = {.path = "", .id = 7}, second = {.path = "", .id = 8};
	assert_int_equal(create_from(client, first, "first").failure, 0);
	assert_int_equal(create_from(client, second, "second").failure, 0);
	assert_file("new", "second");
	assert_int_equal(create_from(client_pair(*state), first, "first").failure, FAILED_BASE);
	assert_true(client_connect(client));
	assert_int_equal(create_from(client, first, "first").failure, FAILED_BASE);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		desktop_test(only_bytes_with_the_right_digest_are_taken),
		desktop_test(later_changes_do_not_overtake_one_that_lacks_its_base),
		desktop_test(a_base_is_a_readable_file_in_the_export),
		desktop_test(a_base_is_named_as_the_changes_before_leave_it),
		desktop_test(a_kept_base_lasts_as_long_as_its_connection),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
