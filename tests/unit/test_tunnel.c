/* Two tunnels on one loop, over loopback TCP and over pipes. */
#include <errno.h>
#include <fcntl.h>
#include <glib/gstdio.h>
#include <netinet/in.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <sys/socket.h>
#include <unistd.h>

#include <cmocka.h>

#include "common/tunnel/frames.h"

#define RUN_UNTIL(rig, condition)                                             \
	for (int64_t give_up = clock_now() + MINUTE; !(condition); spin(rig)) \
	assert_true(clock_now() < give_up)

struct end {
	struct identity *identity;
	struct tunnel *tunnel;
	bool opened, has_key, free_on_message;
	uint8_t peer_key[PUBLIC_KEY_SIZE];
	int error, drains;
	GPtrArray *bodies;
	GArray *tags;
};

struct rig {
	struct loop *loop;
	struct watch listener;
	uint16_t port;
	struct end client, server;
};

static void on_opened(void *context, const uint8_t *peer_key)
{
	struct end *end = context;
	end->opened = true;
	end->has_key = peer_key != NULL;
	if (peer_key)
		memcpy(end->peer_key, peer_key, PUBLIC_KEY_SIZE);
}

static void on_message(void *context, uint8_t type, uint32_t tag, struct reader *body)
{
	struct end *end = context;
	assert_int_equal(type, 7);
	if (end->free_on_message)
		tunnel_free(g_steal_pointer(&end->tunnel));
	g_array_append_val(end->tags, tag);
	g_ptr_array_add(end->bodies, g_bytes_new(body->data, body->left));
}

static void on_drained(void *context)
{
	((struct end *)context)->drains++;
}

static void on_closed(void *context, int error, const char *reason)
{
	struct end *end = context;
	assert_true(error < 0 && *reason && !end->error);
	end->error = error;
	tunnel_free(g_steal_pointer(&end->tunnel));
}

static const struct tunnel_events EVENTS = {on_opened, on_message, on_drained, on_closed};

static void on_caller(void *context, G_GNUC_UNUSED uint32_t events)
{
	struct rig *rig = context;
	rig->server.tunnel = tunnel_accept(rig->loop, rig->server.identity,
					   accept(rig->listener.fd, NULL, NULL), &EVENTS, &rig->server);
}

static void quit(void *loop)
{
	loop_quit(loop);
}

static void spin(struct rig *rig)
{
	struct timer timer = {0};
	timer_start(&timer, rig->loop, MILLISECOND, quit, rig->loop);
	loop_run(rig->loop);
}

static void make_end(struct end *end)
{
	g_autofree char *folder = g_dir_make_tmp("stagefs-XXXXXX", NULL);
	g_autofree char *path = g_build_filename(folder, "key", NULL);
	assert_int_equal(identity_load(path, &end->identity, NULL), 0);
	assert_int_equal(g_unlink(path) || g_rmdir(folder), 0);
	end->bodies = g_ptr_array_new_with_free_func((GDestroyNotify)g_bytes_unref);
	end->tags = g_array_new(FALSE, FALSE, sizeof(uint32_t));
}

static void clear_end(struct end *end)
{
	tunnel_free(end->tunnel);
	identity_free(end->identity);
	g_ptr_array_unref(end->bodies);
	g_array_unref(end->tags);
}

static int set_up(void **state)
{
	struct rig *rig = *state = g_new0(struct rig, 1);
	rig->loop = loop_new();
	make_end(&rig->client);
	make_end(&rig->server);
	struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
	int fd = socket(AF_INET, SOCK_STREAM, 0);
	if (bind(fd, (struct sockaddr *)&address, sizeof address) || listen(fd, 4) ||
	    getsockname(fd, (struct sockaddr *)&address, &(socklen_t){sizeof address}))
		return -1;
	rig->port = ntohs(address.sin_port);
	watch_start(&rig->listener, rig->loop, fd, EPOLLIN, on_caller, rig);
	return 0;
}

static int tear_down(void **state)
{
	struct rig *rig = *state;
	clear_end(&rig->client);
	clear_end(&rig->server);
	watch_stop(&rig->listener);
	close(rig->listener.fd);
	loop_free(rig->loop);
	g_free(rig);
	return 0;
}

static void dial(struct rig *rig, const char *host, const struct identity *expected)
{
	rig->client.tunnel = tunnel_connect(rig->loop, rig->client.identity, host, rig->port,
					    identity_public_key(expected), &EVENTS, &rig->client);
}

static struct rig *connected(void **state)
{
	struct rig *rig = *state;
	dial(rig, "127.0.0.1", rig->server.identity);
	RUN_UNTIL(rig, rig->client.opened && rig->server.opened);
	return rig;
}

/* The same bytes for the same tag; `variety` 256 is incompressible. */
static GByteArray *make_message(uint32_t tag, size_t size, int variety)
{
	GByteArray *message = tunnel_message(7, tag);
	g_byte_array_set_size(message, MESSAGE_HEADER + size);
	uint64_t state = tag;
	for (size_t i = 0; i < size; i++) {
		state = state * UINT64_C(6364136223846793005) + 1;
		message->data[MESSAGE_HEADER + i] = (state >> 56) % variety;
	}
	return message;
}

static void expect_message(struct rig *rig, struct end *end, guint index, uint32_t tag, size_t size,
			   int variety)
{
	RUN_UNTIL(rig, end->tags->len > index);
	assert_int_equal(g_array_index(end->tags, uint32_t, index), tag);
	g_autoptr(GByteArray) sent = make_message(tag, size, variety);
	g_autoptr(GBytes) body = g_bytes_new(sent->data + MESSAGE_HEADER, size);
	assert_true(g_bytes_equal(body, end->bodies->pdata[index]));
}

static void exchange_all_sizes(struct rig *rig)
{
	const size_t sizes[] = {0, 1, 300, FRAME_MAX - 40, FRAME_MAX, 100000, MESSAGE_MAX};
	tunnel_send(rig->client.tunnel, LANE_NAMES, make_message(99, 10, 256));
	for (guint i = 0; i < G_N_ELEMENTS(sizes); i++) {
		tunnel_send(rig->client.tunnel, LANE_LOG, make_message(i, sizes[i], 256));
		tunnel_send(rig->server.tunnel, LANE_BULK, tunnel_compress(make_message(i, sizes[i], 4)));
	}
	for (guint i = 0; i < G_N_ELEMENTS(sizes); i++) {
		expect_message(rig, &rig->server, i + 1, i, sizes[i], 256);
		expect_message(rig, &rig->client, i, i, sizes[i], 4);
	}
	assert_int_equal(tunnel_queued(rig->client.tunnel, LANE_LOG), 0);
	assert_true(rig->client.drains > 0);
}

static void each_side_learns_the_other_key_and_the_round_trip(void **state)
{
	struct rig *rig = *state;
	dial(rig, "localhost", rig->server.identity);
	RUN_UNTIL(rig, rig->client.opened && rig->server.opened);
	assert_memory_equal(rig->client.peer_key, identity_public_key(rig->server.identity), PUBLIC_KEY_SIZE);
	assert_memory_equal(rig->server.peer_key, identity_public_key(rig->client.identity), PUBLIC_KEY_SIZE);
	uint64_t count;
	RUN_UNTIL(rig, tunnel_round_trip(rig->client.tunnel, &count));
	assert_true(count > 0);
}

static void messages_cross_tls_whole_and_in_order(void **state)
{
	exchange_all_sizes(connected(state));
}

static void messages_cross_pipes_whole_and_in_order(void **state)
{
	struct rig *rig = *state;
	int up[2], down[2];
	assert_int_equal(pipe(up) | pipe(down), 0);
	rig->client.tunnel = tunnel_over_streams(rig->loop, down[0], up[1], &EVENTS, &rig->client);
	rig->server.tunnel = tunnel_over_streams(rig->loop, up[0], down[1], &EVENTS, &rig->server);
	RUN_UNTIL(rig, rig->client.opened && rig->server.opened);
	assert_false(rig->client.has_key);
	exchange_all_sizes(rig);
	tunnel_free(g_steal_pointer(&rig->server.tunnel));
	RUN_UNTIL(rig, rig->client.error);
	assert_int_equal(rig->client.error, -ECONNRESET);
}

static void a_login_banner_is_not_a_tunnel(void **state)
{
	struct rig *rig = *state;
	int ends[2];
	assert_int_equal(socketpair(AF_UNIX, SOCK_STREAM, 0, ends), 0);
	rig->client.tunnel = tunnel_over_streams(rig->loop, ends[0], ends[0], &EVENTS, &rig->client);
	assert_int_equal(write(ends[1], "Hi\n", 3), 3);
	RUN_UNTIL(rig, rig->client.error);
	assert_int_equal(rig->client.error, -EPROTO);
	assert_false(rig->client.opened);
	close(ends[1]);
}

static void an_urgent_message_overtakes_a_half_sent_one(void **state)
{
	struct rig *rig = connected(state);
	tunnel_send(rig->server.tunnel, LANE_BULK, make_message(1, MESSAGE_MAX, 256));
	assert_in_range(tunnel_queued(rig->server.tunnel, LANE_BULK), 1, MESSAGE_MAX - 1);
	tunnel_send(rig->server.tunnel, LANE_LOG, make_message(2, 100000, 256));
	tunnel_send(rig->server.tunnel, LANE_URGENT, make_message(3, 100000, 256));
	expect_message(rig, &rig->client, 0, 3, 100000, 256);
	expect_message(rig, &rig->client, 1, 2, 100000, 256);
	expect_message(rig, &rig->client, 2, 1, MESSAGE_MAX, 256);
}

static void the_log_can_go_first(void **state)
{
	struct rig *rig = connected(state);
	tunnel_set_log_first(rig->server.tunnel, true);
	tunnel_send(rig->server.tunnel, LANE_URGENT, make_message(1, MESSAGE_MAX, 256));
	tunnel_send(rig->server.tunnel, LANE_LOG, make_message(2, MESSAGE_MAX, 256));
	expect_message(rig, &rig->client, 0, 2, MESSAGE_MAX, 256);
}

static void a_lone_message_leaves_at_once(void **state)
{
	struct rig *rig = connected(state);
	tunnel_send(rig->client.tunnel, LANE_URGENT, make_message(1, 50, 256));
	assert_int_equal(tunnel_queued(rig->client.tunnel, LANE_URGENT), 0);
}

static void the_last_message_arrives_before_the_close(void **state)
{
	struct rig *rig = connected(state);
	tunnel_send(rig->client.tunnel, LANE_NAMES, make_message(0, 10, 256));
	tunnel_send(rig->server.tunnel, LANE_NAMES, make_message(1, 10, 256));
	tunnel_send(rig->server.tunnel, LANE_NAMES, make_message(2, 10, 256));
	tunnel_free(g_steal_pointer(&rig->server.tunnel));
	tunnel_send(rig->client.tunnel, LANE_LOG, make_message(0, 200000, 256));
	RUN_UNTIL(rig, rig->client.error);
	assert_int_equal(rig->client.tags->len, 2);
	assert_int_equal(rig->client.error, -ECONNRESET);
}

static void no_event_follows_a_free_from_inside_one(void **state)
{
	struct rig *rig = connected(state);
	rig->server.free_on_message = true;
	for (int i = 0; i < 5; i++)
		tunnel_send(rig->client.tunnel, LANE_NAMES, make_message(i, 10, 256));
	RUN_UNTIL(rig, rig->client.error);
	assert_int_equal(rig->server.tags->len, 1);
	assert_int_equal(rig->server.error, 0);
}

static void another_key_is_rejected(void **state)
{
	struct rig *rig = *state;
	dial(rig, "127.0.0.1", rig->client.identity);
	RUN_UNTIL(rig, rig->client.error && rig->server.error);
	assert_int_equal(rig->client.error, -EKEYREJECTED);
	assert_false(rig->client.opened || rig->server.opened);
}

static void a_closed_port_is_reported(void **state)
{
	struct rig *rig = *state;
	watch_stop(&rig->listener);
	shutdown(rig->listener.fd, SHUT_RDWR);
	dial(rig, "127.0.0.1", rig->server.identity);
	RUN_UNTIL(rig, rig->client.error);
	assert_int_equal(rig->client.error, -ECONNREFUSED);
}

static void an_untrusted_peer_cannot_open_with_a_large_message(void **state)
{
	struct rig *rig = connected(state);
	tunnel_send(rig->client.tunnel, LANE_NAMES, make_message(1, UNTRUSTED_BYTES_MAX + 1, 256));
	RUN_UNTIL(rig, rig->server.error);
	assert_int_equal(rig->server.error, -EPROTO);
	assert_int_equal(rig->server.tags->len, 0);
}

static void an_oversized_message_closes_the_sending_side(void **state)
{
	struct rig *rig = connected(state);
	tunnel_send(rig->server.tunnel, LANE_BULK, tunnel_compress(make_message(1, MESSAGE_MAX + 1, 1)));
	assert_int_equal(rig->server.error, 0);
	RUN_UNTIL(rig, rig->server.error);
	assert_int_equal(rig->server.error, -EMSGSIZE);
}

static void only_what_shrinks_is_compressed(G_GNUC_UNUSED void **state)
{
	g_autoptr(GByteArray) text = tunnel_compress(make_message(1, 131072, 4));
	g_autoptr(GByteArray) noise = tunnel_compress(make_message(1, 131072, 256));
	assert_true(text->len < 131072 / 2);
	assert_int_equal(noise->len, MESSAGE_HEADER + 131072);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
	const struct CMUnitTest tests[] = {
		TEST(each_side_learns_the_other_key_and_the_round_trip),
		TEST(messages_cross_tls_whole_and_in_order),
		TEST(messages_cross_pipes_whole_and_in_order),
		TEST(a_login_banner_is_not_a_tunnel),
		TEST(an_urgent_message_overtakes_a_half_sent_one),
		TEST(the_log_can_go_first),
		TEST(a_lone_message_leaves_at_once),
		TEST(the_last_message_arrives_before_the_close),
		TEST(no_event_follows_a_free_from_inside_one),
		TEST(another_key_is_rejected),
		TEST(a_closed_port_is_reported),
		TEST(an_untrusted_peer_cannot_open_with_a_large_message),
		TEST(an_oversized_message_closes_the_sending_side),
		cmocka_unit_test(only_what_shrinks_is_compressed),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
