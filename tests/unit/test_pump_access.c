/* Which devices a real pump admits, and what they can reach. */
#include <errno.h>
#include <fcntl.h>
#include <netinet/in.h>
#include <poll.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "common/base/files.h"
#include "pump/server/pump.h"
#include "tests/unit/pump/client.h"

static void assert_turned_away(struct client *client, const char *words)
{
	assert_false(client_connect(client));
	client_await_refusal(client, REFUSED_DEVICE, words);
}

static void an_invitation_pairs_one_device_for_good(void **state)
{
	struct client *first = client_pair(*state);
	assert_turned_away(client_new(*state, first->invitation), "already been used");
	desktop_stop(*state);
	desktop_start(*state, NULL);
	assert_true(client_connect(first));
	assert_string_equal(first->name, "laptop");
	assert_string_equal(client_pair(*state)->name, "laptop-2");

	struct client *odd = client_new(*state, desktop_invite(*state, "1h"));
	odd->wanted_name = "../\033[2J Ann's\n";
	assert_true(client_connect(odd));
	assert_string_equal(odd->name, "2J-Ann-s-");

	struct client *late = client_new(*state, desktop_invite(*state, "1ms"));
	g_usleep(2000);
	assert_turned_away(late, "expired");
}

static void a_token_must_be_exact_and_is_not_stored(void **state)
{
	desktop_start(*state, NULL);
	struct invitation invitation = desktop_invite(*state, "1h");
	g_autofree char *stored = NULL;
	size_t size;
	assert_true(g_file_get_contents("../state/pairing/pairing.db", &stored, &size, NULL));
	assert_null(memmem(stored, size, invitation.token, TOKEN_SIZE));
	struct client *client = client_new(*state, invitation);
	for (size_t i = 0; i < TOKEN_SIZE; i += 5) {
		client->invitation.token[i] ^= 1;
		assert_turned_away(client, "wrong");
		client->invitation = invitation;
	}
	client->version = PROTOCOL_VERSION + 1;
	assert_false(client_connect(client));
	client_await_refusal(client, REFUSED_VERSION, "upgrade");
	client->version = PROTOCOL_VERSION;
	assert_true(client_connect(client));
}

static void revoking_ends_a_live_connection(void **state)
{
	struct client *client = client_pair(*state), *other = client_pair(*state);
	assert_int_equal(desktop_metric(*state, "devices_connected"), 2);
	desktop_run(*state, WORDS("revoke", "LAPTOP"));
	client_await_refusal(client, REFUSED_DEVICE, "revoked");
	assert_turned_away(client, "revoked");
	assert_int_equal(client_stat(other, "").id, ROOT_ID);
	assert_true(g_str_has_prefix(desktop_run(*state, WORDS("devices")), "laptop-2 "));
	client->invitation = desktop_invite(*state, "1h");
	assert_true(client_connect(client));
}

static GByteArray *message_with_path(uint8_t type, const char *path)
{
	GByteArray *message = tunnel_message(type, 1);
	if (type == MSG_CHANGE) {
		change_put(message, &(struct change){1, CHANGE_CREATE, .to = {path, {.id = ROOT_ID}, 0},
						     .mode = S_IFREG});
		return message;
	}
	wire_put_u8(message, type == MSG_READ ? READ_ANY_VERSION : 0);
	if (type == MSG_LIST)
		wire_put_u32(message, 0);
	wire_put_string(message, path);
	for (int i = type == MSG_READ ? 3 : 2; i--;)
		wire_put_u64(message, 0);
	return message;
}

static void assert_dropped_for(struct client *client, GByteArray *message)
{
	client_send(client, message);
	client_await_refusal(client, REFUSED_FOR_NOW, "malformed");
	assert_int_equal(client->inbox.length, 0);
	assert_true(client_connect(client));
}

static void nothing_is_served_before_the_admission(void **state)
{
	struct client *paired = client_pair(*state), *stranger = client_new(*state, paired->invitation);
	client_dial(stranger);
	client_send(stranger, message_with_path(MSG_LIST, ""));
	client_await_refusal(stranger, REFUSED_FOR_NOW, "out of turn");
	assert_int_equal(stranger->inbox.length, 0);
}

static void a_path_that_points_outside_is_malformed(void **state)
{
	struct client *client = client_pair(*state);
	const char *outside =
		desktop_keep(*state, g_strconcat(((struct desktop *)*state)->root, "/outside", NULL));
	for (const char *const *path = WORDS("..", "../outside", "a/../../outside", outside, "a//b", "./a");
	     *path; path++)
		for (const uint8_t *type = (const uint8_t[]){MSG_LIST, MSG_READ, MSG_CHANGE, 0}; *type;
		     type++)
			assert_dropped_for(client, message_with_path(*type, *path));
	assert_false(exists(outside));
}

static void a_malformed_message_costs_only_its_connection(void **state)
{
	struct client *client = client_pair(*state), *other = client_pair(*state);
	for (unsigned type = 1; type <= MSG_HISTORY_GET + 1; type++) {
		GByteArray *message = tunnel_message(type, 1);
		wire_put_raw(message, "\xff\xff\xff", 3);
		assert_dropped_for(client, message);
	}
	GByteArray *trailing = message_with_path(MSG_READ, "f");
	wire_put_u8(trailing, 0);
	assert_dropped_for(client, trailing);
	assert_int_equal(client_stat(other, "").id, ROOT_ID);
}

static void assert_out_of_reach(struct client *client, struct change change, const char *text)
{
	change.flags = CHANGE_RESTART;
	assert_int_not_equal(client_change(client, change, text).failure, 0);
}

/* The client knows the true ids and versions, from when the folder was still inside. */
static void no_symlink_is_followed(void **state)
{
	shell("mkdir d; echo secret > d/f");
	struct client *client = client_pair(*state);
	struct attr folder = client_stat(client, "d"), file = client_stat(client, "d/f");
	struct change changes[] = {
		client_plan(client, CHANGE_CREATE, NULL, "d/new"),
		client_plan(client, CHANGE_STORE, "d/f", NULL),
		client_plan(client, CHANGE_REMOVE, "d/f", NULL),
		client_plan(client, CHANGE_LINK, "d/f", "in"),
		client_plan(client, CHANGE_RENAME, "d/f", "in"),
	};
	shell("mv d ../outside; ln -s ../outside d; ln -s ../outside/f link");
	assert_int_equal(client_list(client, "d", folder.id, 0, 9)->listing.error, ESTALE);
	assert_int_equal(client_read(client, "d/f", file, 0, READ_ANY_VERSION).error, ESTALE);
	assert_int_equal(client_read(client, "link", file, 0, READ_ANY_VERSION).error, ESTALE);
	for (size_t i = 0; i < G_N_ELEMENTS(changes); i++)
		assert_out_of_reach(client, changes[i], NULL);
	assert_out_of_reach(client, client_plan(client, CHANGE_STORE, "link", NULL), "overwritten");
	assert_file("../outside/f", "secret\n");
	assert_false(exists("../outside/new") || exists("in"));
}

static void *swap_folder_and_link(void *stop)
{
	while (!*(atomic_bool *)stop)
		renameat2(AT_FDCWD, "d", AT_FDCWD, "link", RENAME_EXCHANGE);
	return NULL;
}

static void no_symlink_is_followed_even_if_it_races(void **state)
{
	shell("mkdir d; echo secret > d/f");
	struct client *client = client_pair(*state);
	struct attr secret = client_stat(client, "d/f");
	shell("mv d ../outside; mkdir d; echo public > d/f; ln -s ../outside link");
	struct change change = client_plan(client, CHANGE_CREATE, NULL, "d/new");
	static atomic_bool stop;
	pthread_t swapper;
	assert_int_equal(pthread_create(&swapper, NULL, swap_folder_and_link, &stop), 0);
	unsigned made = 0, stale = 0;
	for (int64_t deadline = clock_now() + TIMEOUT; made < 10 || stale < 10; change.id++) {
		assert_true(clock_now() < deadline);
		assert_int_equal(client_read(client, "d/f", secret, 0, READ_ANY_VERSION).error, ESTALE);
		change.flags = CHANGE_RESTART;
		change.to.path = desktop_keep(*state, g_strdup_printf("d/new%u", made));
		++*(client_change(client, change, NULL).failure ? &stale : &made);
	}
	stop = true;
	pthread_join(swapper, NULL);
	shell("test $(ls -A ../outside) = f");
}

static void the_state_is_hidden_even_inside_the_export(void **state)
{
	struct desktop *desktop = *state;
	shell("mkdir -p home/state; echo known > home/state/f");
	struct client *before = client_pair(desktop);
	struct attr folder = client_stat(before, "home/state"), file = client_stat(before, "home/state/f");
	struct change store = client_plan(before, CHANGE_STORE, "home/state/f", NULL);
	struct change move = client_plan(before, CHANGE_RENAME, "home/state", "loot");
	desktop_stop(desktop);
	desktop->state = desktop_keep(desktop, g_build_filename(desktop->export, "home/state", NULL));
	struct client *client = client_pair(desktop);
	client->last_change = before->last_change;
	assert_int_equal(client_stat(client, "home/state").id, 0);
	assert_int_equal(client_list(client, "home/state", folder.id, 0, 9)->listing.error, ESTALE);
	assert_int_equal(client_read(client, "home/state/f", file, 0, 0).error, ESTALE);
	assert_out_of_reach(client, store, "x");
	assert_out_of_reach(client, move, NULL);
	assert_out_of_reach(client, client_plan(client, CHANGE_RENAME, "home", "away"), NULL);
	shell("mv home moved");
	assert_int_equal(client_read(client, "moved/state/f", file, 0, 0).error, ESTALE);
	shell("mv moved home");
}

static int connect_plainly(struct desktop *desktop)
{
	struct sockaddr_in address = {AF_INET, htons(desktop->port), {htonl(INADDR_LOOPBACK)}, {0}};
	int fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
	assert_int_equal(connect(fd, (struct sockaddr *)&address, sizeof address), 0);
	return fd;
}

static void await_close(int fd, int milliseconds)
{
	char ignored[256];
	do
		assert_int_equal(poll(&(struct pollfd){.fd = fd, .events = POLLIN}, 1, milliseconds), 1);
	while (read(fd, ignored, sizeof ignored) > 0);
}

static void silent_and_garbled_connections_keep_nobody_out(void **state)
{
	struct client *client = client_pair(*state);
	int silent[UNADMITTED_MAX_PER_ADDRESS + 1];
	for (size_t i = 0; i < G_N_ELEMENTS(silent); i++)
		silent[i] = connect_plainly(*state);
	await_close(silent[0], 4000); /* sooner than any deadline */
	auto_fd garbled = connect_plainly(*state);
	assert_true(write(garbled, "GET / HTTP/1.1\r\n\r\n", 18) > 0);
	await_close(garbled, TIMEOUT / MILLISECOND);
	assert_int_equal(client_stat(client, "").id, ROOT_ID);
	assert_int_equal(client_stat(client_pair(*state), "").id, ROOT_ID);
	for (size_t i = 0; i < G_N_ELEMENTS(silent); i++)
		close(silent[i]);
}

static void a_newer_connection_replaces_the_older(void **state)
{
	struct client *older = client_pair(*state);
	shell("cp ../key0 ../key1");
	struct client *newer = client_new(*state, older->invitation);
	assert_true(client_connect(newer));
	client_await_refusal(older, REFUSED_FOR_NOW, "taken over");
	assert_int_equal(client_stat(newer, "").id, ROOT_ID);
}

static struct client *over_streams(struct desktop *desktop, const char *name, const char *folder)
{
	struct client *client = client_new(desktop, (struct invitation){0});
	client->wanted_name = name;
	client_over_streams(client, WORDS("stdio", folder));
	return client;
}

static void pumps_over_streams_share_the_state(void **state)
{
	struct desktop *desktop = *state;
	struct client *paired = client_pair(desktop),
		      *first = over_streams(desktop, "laptop", desktop->export);
	struct client *other = over_streams(desktop, "other", desktop->export);
	client_stat(other, "");
	assert_int_equal(client_change(first, client_plan(first, CHANGE_CREATE, NULL, "f"), "x").failure, 0);
	client_await_callback(other, CALLBACK_ENTRY, ROOT_ID, "f");

	struct client *second = over_streams(desktop, "laptop", desktop->export);
	assert_int_equal(second->remembered->len, 1);
	client_await_refusal(first, REFUSED_FOR_NOW, "taken over");
	assert_int_equal(client_stat(paired, "f").size, 1);

	shell("mkdir ../second");
	const char *elsewhere = desktop_keep(desktop, g_build_filename(desktop->root, "second", NULL));
	assert_int_equal(over_streams(desktop, "laptop", elsewhere)->remembered->len, 0);
	assert_int_equal(client_stat(second, "f").size, 1);
	client_await_refusal(over_streams(desktop, "laptop", "/no/such/folder"), REFUSED_DEVICE,
			     "/no/such/folder");
}

static void each_device_gets_the_histories_of_the_others(void **state)
{
	struct client *writer = client_pair(*state), *reader = client_pair(*state);
	for (const char *const *text = WORDS("old", "new", "mine"); *text; text++) {
		struct client *client = text[1] ? writer : reader;
		GByteArray *put = tunnel_message(MSG_HISTORY_PUT, 1);
		wire_put_string(put, *text);
		client_send(client, put);
		struct reader reply = client_await(client, MSG_HISTORY_PUT);
		assert_true(!wire_get_u32(&reply) && wire_done(&reply));
	}
	client_send(reader, tunnel_message(MSG_HISTORY_GET, 2));
	struct reader reply = client_await(reader, MSG_HISTORY_GET);
	assert_false(wire_get_u8(&reply));
	assert_string_equal(wire_get_string(&reply, 9), "new");
	reply = client_await(reader, MSG_HISTORY_GET);
	assert_true(wire_get_u8(&reply));

	client_send(reader, tunnel_message(MSG_STATFS, 3));
	reply = client_await(reader, MSG_STATFS);
	uint64_t all = wire_get_u64(&reply), unused = wire_get_u64(&reply);
	assert_true(all > unused && reply.left == 3 * sizeof(uint64_t));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		desktop_test(an_invitation_pairs_one_device_for_good),
		desktop_test(a_token_must_be_exact_and_is_not_stored),
		desktop_test(revoking_ends_a_live_connection),
		desktop_test(nothing_is_served_before_the_admission),
		desktop_test(a_path_that_points_outside_is_malformed),
		desktop_test(a_malformed_message_costs_only_its_connection),
		desktop_test(no_symlink_is_followed),
		desktop_test(no_symlink_is_followed_even_if_it_races),
		desktop_test(the_state_is_hidden_even_inside_the_export),
		desktop_test(silent_and_garbled_connections_keep_nobody_out),
		desktop_test(a_newer_connection_replaces_the_older),
		desktop_test(pumps_over_streams_share_the_state),
		desktop_test(each_device_gets_the_histories_of_the_others),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
