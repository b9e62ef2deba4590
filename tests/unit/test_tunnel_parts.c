/* The tunnel's parser and its decisions, with no sockets and a clock of our own. */
#include <errno.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

#include "common/tunnel/compression.h"
#include "common/tunnel/heartbeat.h"
#include "common/tunnel/pacer.h"

/* Returns the first error, or the count of messages. */
static int parse(const void *data, size_t size, bool untrusted)
{
	struct inbox *inbox = inbox_new(untrusted);
	struct reader in = wire_reader(data, size);
	struct parsed_frame parsed;
	int error, messages = 0;
	while (!(error = inbox_take(inbox, &in, &parsed, NULL)) && parsed.kind != PARSED_NOTHING)
		messages += parsed.kind == PARSED_MESSAGE;
	inbox_free(inbox);
	return error ?: messages;
}

#define PARSE(literal) parse(literal, sizeof(literal) - 1, false)

static GByteArray *stream_of_zeroes(size_t size, bool packed)
{
	g_autofree void *zeroes = g_malloc0(size);
	GByteArray *message = tunnel_message(1, 0), *stream = g_byte_array_new();
	wire_put_raw(message, zeroes, size);
	struct outbox outbox = {0};
	outbox_add(&outbox, packed ? tunnel_compress(message) : message);
	frames_put_preface(stream);
	while (outbox.bytes)
		outbox_frame(&outbox, LANE_BULK, FRAME_MAX - FRAME_HEADER, stream);
	return stream;
}

static void malformed_frames_are_refused(G_GNUC_UNUSED void **state)
{
	assert_int_equal(PARSE("stagefs\1\x10\0\0\6\0\1\0\0\0\0"), 1);
	assert_int_equal(PARSE("stagefs\1\x10\0\0\6\0\1\0\0\0"), 0);
	assert_int_equal(PARSE("stage"), 0);
	assert_int_equal(PARSE("stagefs\2"), -EPROTONOSUPPORT);
	assert_int_equal(PARSE("stagefs\1\x14\0\0\6\0\1\0\0\0\0"), -EPROTO);  /* no such lane */
	assert_int_equal(PARSE("stagefs\1\x10\0\0\5\0\1\0\0\0"), -EPROTO);    /* half a header */
	assert_int_equal(PARSE("stagefs\1\x10\0\0\6\2\1\0\0\0\0"), -EPROTO);  /* no such compression */
	assert_int_equal(PARSE("stagefs\1\x10\0\0\7\1\1\0\0\0\0x"), -EPROTO); /* not zstd */
	assert_int_equal(PARSE("stagefs\1\0\0\0\0"), -EPROTO);
	assert_int_equal(PARSE("stagefs\1\0\0\x40\0"), -EPROTO);
	assert_int_equal(PARSE("stagefs\1\x20\0\0\1\0"), -EPROTO);
}

static void sizes_are_bounded_with_and_without_compression(G_GNUC_UNUSED void **state)
{
	for (int packed = 0; packed < 2; packed++) {
		g_autoptr(GByteArray) large = stream_of_zeroes(UNTRUSTED_BYTES_MAX + 1, packed);
		assert_int_equal(parse(large->data, large->len, false), 1);
		assert_int_equal(parse(large->data, large->len, true), -EPROTO);
	}
	g_autoptr(GByteArray) huge = stream_of_zeroes(MESSAGE_MAX + 1, false);
	assert_int_equal(parse(huge->data, huge->len, false), -EPROTO);
}

static void zstd_that_understates_its_size_is_refused(G_GNUC_UNUSED void **state)
{
	/* A stated size of 200, and one block that repeats 'x' 200 times. */
	uint8_t frame[] = {0x28, 0xb5, 0x2f, 0xfd, 0x20, 200, 0x43, 0x06, 0x00, 'x'};
	g_autoptr(GByteArray) honest = decompress_body(frame, sizeof frame, 200);
	assert_non_null(honest);
	assert_null(decompress_body(frame, sizeof frame, 199));
	frame[5] = 10;
	assert_null(decompress_body(frame, sizeof frame, 200));
}

/* Runs a heartbeat that hears from its peer every `gap` until `last`. Returns when it gave up, or 0. */
static int64_t time_of_death(struct heartbeat heartbeat, int64_t gap, int64_t last, int *beats)
{
	for (int64_t now = 0; now < MINUTE;) {
		now = heartbeat_due(&heartbeat);
		heartbeat.heard = MIN(now / gap * gap, last);
		enum heartbeat_action action = heartbeat_check(&heartbeat, now, 0, 0);
		*beats += action == HEARTBEAT_SEND;
		if (action == HEARTBEAT_TIMED_OUT)
			return now;
	}
	return 0;
}

static void silence_is_found_in_time_and_sooner_when_waiting(G_GNUC_UNUSED void **state)
{
	int beats = 0;
	int64_t idle = time_of_death((struct heartbeat){0}, SECOND, 20 * SECOND, &beats);
	int64_t waiting = time_of_death((struct heartbeat){.waiting = true}, SECOND, 20 * SECOND, &beats);
	assert_in_range(idle, 25 * SECOND, 30 * SECOND);
	assert_in_range(waiting, 23 * SECOND, idle - 2 * SECOND);
	assert_true(heartbeat_due(&(struct heartbeat){.waiting = true}) <
		    heartbeat_due(&(struct heartbeat){0}) / 4);
}

static void a_slow_peer_stays_connected_and_gets_heartbeats(G_GNUC_UNUSED void **state)
{
	int beats = 0;
	assert_int_equal(time_of_death((struct heartbeat){0}, MILLISECOND, HOUR, &beats), 0);
	assert_int_equal(beats, MINUTE / HEARTBEAT_INTERVAL);
	assert_int_equal(time_of_death((struct heartbeat){.waiting = true}, 4 * SECOND, HOUR, &beats), 0);
}

static void a_stall_is_forgiven_but_a_suspend_is_not(G_GNUC_UNUSED void **state)
{
	assert_int_equal(heartbeat_check(&(struct heartbeat){0}, MINUTE, MINUTE - HEARTBEAT_INTERVAL, 0),
			 HEARTBEAT_SEND);
	assert_int_equal(heartbeat_check(&(struct heartbeat){.heard = MINUTE}, MINUTE, MINUTE, MINUTE),
			 HEARTBEAT_SUSPENDED);
	assert_int_equal(heartbeat_check(&(struct heartbeat){0}, 4 * SECOND, 2 * SECOND, 2 * SECOND),
			 HEARTBEAT_SEND);
}

struct outcome {
	double used;   /* share of the link */
	int64_t queue; /* the longest wait in front of it */
};

/* A sender with endless background data, and a link with a two-second queue. Measures the last 10 of 20 s. */
static struct outcome simulate(double bits_a_second, int64_t round_trip, bool urgent)
{
	struct pacer pacer = {0};
	g_autoptr(GArray) pings = g_array_new(FALSE, FALSE, sizeof(struct ping));
	g_autoptr(GArray) returns = g_array_new(FALSE, FALSE, sizeof(int64_t));
	const int64_t start = 10 * SECOND;
	struct outcome outcome = {0};
	struct ping first = pacer_ping(&pacer, 0);
	assert_true(pacer_pong(&pacer, &first, round_trip));
	int64_t free_at = 0;
	guint answered = 0;
	for (int64_t now = round_trip; now < 2 * start; now += MILLISECOND / 4) {
		while (answered < pings->len && g_array_index(returns, int64_t, answered) <= now)
			assert_true(pacer_pong(&pacer, &g_array_index(pings, struct ping, answered++), now));
		if (urgent)
			pacer_urgent(&pacer, now);
		size_t room = pacer_room(&pacer, now);
		if (free_at - now < 2 * SECOND && room) {
			int64_t frame_time = (int64_t)((double)room * 8 * SECOND / bits_a_second);
			pacer_sent(&pacer, room, true);
			free_at = MAX(free_at, now) + frame_time;
			outcome.used += now >= start ? (double)frame_time / (double)start : 0;
		}
		if (pacer_wants_ping(&pacer, now)) {
			struct ping ping = pacer_ping(&pacer, now);
			int64_t back = MAX(free_at, now) + round_trip;
			g_array_append_val(pings, ping);
			g_array_append_val(returns, back);
		}
		outcome.queue = now >= start ? MAX(outcome.queue, free_at - now) : 0;
	}
	return outcome;
}

static void background_traffic_fills_the_link_but_not_its_queue(G_GNUC_UNUSED void **state)
{
	const struct {
		double bits;
		int64_t round_trip, queue;
	} links[] = {{200e6, 200, 100}, {50e6, 60, 50}, {10e6, 10, 50}, {1e6, 60, 100}};
	for (size_t i = 0; i < G_N_ELEMENTS(links); i++) {
		struct outcome paced = simulate(links[i].bits, links[i].round_trip * MILLISECOND, true);
		assert_in_range(100 * paced.used, 60, 105);
		assert_in_range(paced.queue / MILLISECOND, 0, links[i].queue);
		struct outcome alone = simulate(links[i].bits, links[i].round_trip * MILLISECOND, false);
		assert_in_range(100 * alone.used, 99, 105);
		assert_true(alone.queue > 2 * paced.queue);
		if (links[i].bits >= 10e6)
			assert_in_range(alone.queue / MILLISECOND, 0, 600);
	}
}

static void a_made_up_pong_is_refused(G_GNUC_UNUSED void **state)
{
	assert_false(pacer_pong(&(struct pacer){0}, &(struct ping){.sent = 1}, SECOND));
	assert_false(pacer_pong(&(struct pacer){0}, &(struct ping){.time = MINUTE}, SECOND));
	assert_false(pacer_pong(&(struct pacer){0}, &(struct ping){.time = INT64_MIN}, SECOND));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(malformed_frames_are_refused),
		cmocka_unit_test(sizes_are_bounded_with_and_without_compression),
		cmocka_unit_test(zstd_that_understates_its_size_is_refused),
		cmocka_unit_test(silence_is_found_in_time_and_sooner_when_waiting),
		cmocka_unit_test(a_slow_peer_stays_connected_and_gets_heartbeats),
		cmocka_unit_test(a_stall_is_forgiven_but_a_suspend_is_not),
		cmocka_unit_test(background_traffic_fills_the_link_but_not_its_queue),
		cmocka_unit_test(a_made_up_pong_is_refused),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
