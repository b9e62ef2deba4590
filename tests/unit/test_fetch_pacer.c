/* The pacer of speculative fetches, on a simulated link with one bottleneck. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <glib.h>

#include "client-proxy/cache/fetch_pacer.h"
#include "common/base/clock.h"
#include "common/proto/protocol.h"

#define ROUND_TRIP (60 * MILLISECOND)
#define DURATION (30 * SECOND)

struct reply {
	size_t size;
	int64_t sent_at, due;
};

struct outcome {
	double use;		       /* of the link's rate */
	int64_t mean_wait, worst_wait; /* that a miss would have had at the bottleneck */
};

/* The timer has a resolution of a millisecond, as the event loop's has. Replies stall for up to `stall_ms`
 * about ten times a second. */
static struct outcome simulate(int64_t bytes_a_second, size_t smallest, size_t largest, int stall_ms)
{
	struct fetch_pacer pacer = {0};
	struct outcome outcome = {0};
	GQueue replies = G_QUEUE_INIT;
	g_autoptr(GRand) random = g_rand_new_with_seed(1);
	int64_t free_at = 0, stalled_until = 0, carried = 0;
	size_t left = largest; /* of the chunk in hand */
	for (int64_t now = 0; now < DURATION; now += MILLISECOND) {
		if (stall_ms && !g_rand_int_range(random, 0, 100))
			stalled_until = now + g_rand_int_range(random, 0, stall_ms) * MILLISECOND;
		while (now >= stalled_until && replies.head &&
		       ((struct reply *)replies.head->data)->due <= now) {
			g_autofree struct reply *reply = g_queue_pop_head(&replies);
			fetch_pacer_ended(&pacer, reply->size, true, reply->sent_at,
					  MAX(reply->due, stalled_until));
			carried += (int64_t)reply->size;
		}
		for (size_t size; size = MIN(left, fetch_pacer_piece(&pacer, ROUND_TRIP)),
				  !fetch_pacer_wait(&pacer, size, now);) {
			fetch_pacer_sent(&pacer, size, ROUND_TRIP, now);
			free_at = MAX(free_at, now) + (int64_t)size * SECOND / bytes_a_second;
			struct reply reply = {size, now, free_at + ROUND_TRIP};
			g_queue_push_tail(&replies, g_memdup2(&reply, sizeof reply));
			if (!(left -= size))
				left = g_rand_int_range(random, (int)smallest, (int)largest + 1);
		}
		outcome.mean_wait += MAX(free_at - now, 0);
		outcome.worst_wait = MAX(outcome.worst_wait, free_at - now);
	}
	g_queue_clear_full(&replies, g_free);
	outcome.mean_wait /= DURATION / MILLISECOND;
	outcome.use = (double)carried / (double)bytes_a_second / ((double)DURATION / SECOND);
	print_message("%.0f Mb/s, %zu to %zu bytes: %.0f%% used; a miss waits %.1f ms, at worst %.1f ms\n",
		      (double)bytes_a_second * 8e-6, smallest, largest, 100 * outcome.use,
		      (double)outcome.mean_wait / MILLISECOND, (double)outcome.worst_wait / MILLISECOND);
	return outcome;
}

static void a_miss_waits_little_and_the_link_is_used(G_GNUC_UNUSED void **state)
{
	const size_t sizes[][2] = {{CHUNK_SIZE, CHUNK_SIZE}, {4000, 8000}, {100, CHUNK_SIZE}};
	for (int64_t megabits = 10; megabits <= 160; megabits *= 2)
		for (size_t i = 0; i < G_N_ELEMENTS(sizes); i++) {
			struct outcome outcome =
				simulate(megabits * 1000000 / 8, sizes[i][0], sizes[i][1], 0);
			assert_true(outcome.use > 0.5);
			assert_true(outcome.worst_wait <= 15 * MILLISECOND);
		}
}

static void jitter_is_not_taken_for_a_queue(G_GNUC_UNUSED void **state)
{
	assert_true(simulate(50 * 1000000 / 8, 100, CHUNK_SIZE, 40).use > 0.25);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_miss_waits_little_and_the_link_is_used),
		cmocka_unit_test(jitter_is_not_taken_for_a_queue),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
