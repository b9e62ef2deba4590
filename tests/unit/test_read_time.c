/* Measuring bandwidth, and choosing a read's source by its expected time. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <glib.h>

#include "client-proxy/link/bandwidth.h"
#include "client-proxy/surrogates/read_time.h"
#include "common/base/clock.h"
#include "common/base/units.h"

#define CHUNK (64 * KIB)

static struct source_speed source(int milliseconds, int megabits)
{
	return (struct source_speed){.delay = milliseconds * MILLISECOND,
				     .rate = megabits * UINT64_C(125000)};
}

static void a_far_fast_surrogate_gets_large_reads_and_the_pump_small_ones(G_GNUC_UNUSED void **state)
{
	struct source_speed pump = source(40, 10), bucket = source(100, 200);
	assert_true(pump_is_quicker(pump, bucket, 4 * KIB));
	assert_true(pump_is_quicker(pump, bucket, 64 * KIB));
	assert_false(pump_is_quicker(pump, bucket, 200 * KIB));
	bucket.is_idle = true;
	assert_true(pump_is_quicker(pump, bucket, 200 * KIB));
	assert_false(pump_is_quicker(pump, bucket, 2 * MIB));
	assert_false(pump_is_quicker(pump, bucket, UINT64_MAX));
	pump.queued = MIB;
	assert_false(pump_is_quicker(pump, bucket, 4 * KIB));
	assert_false(pump_is_quicker(source(40, 1), source(100, 200), 64 * KIB));
}

static void the_pump_must_be_clearly_quicker(G_GNUC_UNUSED void **state)
{
	assert_false(pump_is_quicker(source(1, 5000), source(15, 120), KIB));
	assert_false(pump_is_quicker(source(1, 5000), source(15, 120), GIB));
	assert_false(pump_is_quicker(source(0, 100), source(500, 1), KIB));
	assert_true(pump_is_quicker(source(60, 100), source(2, 10), GIB));
	assert_false(pump_is_quicker(source(60, 100), source(2, 10), 4 * KIB));
}

static bool stands_by(struct source_speed own, struct source_speed nearest, struct source_speed pump,
		      bool already)
{
	return is_outdone(&(struct source_speeds){own, nearest, pump}, already);
}

static void a_surrogate_stands_by_only_when_it_cannot_help(G_GNUC_UNUSED void **state)
{
	struct source_speed near = source(2, 200), pump = source(60, 200), far = source(200, 200);
	assert_false(stands_by(source(20, 200), near, pump, false));
	assert_false(stands_by(pump, pump, pump, false));
	assert_false(stands_by(far, near, source(0, 200), false));
	assert_true(stands_by(pump, near, pump, false));
	assert_false(stands_by(pump, source(2, 20), pump, false));
	assert_true(stands_by(far, far, pump, false));
	assert_false(stands_by(far, far, source(60, 10), true));
	assert_true(stands_by(source(200, 10), source(200, 10), source(60, 10), false));
	assert_false(stands_by(source(45, 200), near, pump, false));
	assert_true(stands_by(source(45, 200), near, pump, true));
}

/* Reads `chunks` over a link, with up to `window` of them in flight. */
static void stream(struct bandwidth_meter *bandwidth, int64_t *now, struct source_speed link, unsigned chunks,
		   unsigned window)
{
	g_autofree struct timed_read *reads = g_new(struct timed_read, chunks);
	for (unsigned ended = 0, started = 0; ended < chunks; ended++) {
		for (; started < MIN(chunks, ended + window); started++)
			reads[started] = bandwidth_start(bandwidth, CHUNK, *now);
		*now = MAX(*now, reads[ended].started + link.delay) + (int64_t)(CHUNK * SECOND / link.rate);
		bandwidth_end(bandwidth, &reads[ended], CHUNK, CHUNK, link.delay, *now);
	}
	assert_int_equal(bandwidth->in_flight, 0);
}

static void assert_near(uint64_t estimate, struct source_speed link)
{
	assert_in_range(estimate, link.rate * 9 / 10, link.rate * 11 / 10);
}

static void the_estimate_follows_the_link_up_and_down(G_GNUC_UNUSED void **state)
{
	struct bandwidth_meter bandwidth = {0};
	int64_t now = HOUR;
	struct source_speed fast = source(100, 200), slow = source(40, 2);
	stream(&bandwidth, &now, fast, 400, 128);
	assert_near(bandwidth_estimate(&bandwidth, UPLINK_RATE, now), fast);
	assert_in_range(bandwidth_window(&bandwidth, SECOND, now), fast.rate, 2 * fast.rate);
	stream(&bandwidth, &now, fast, 50, 1); /* these leave the link mostly unused */
	assert_near(bandwidth_estimate(&bandwidth, UPLINK_RATE, now), fast);
	stream(&bandwidth, &now, slow, 2, 1);
	assert_near(bandwidth_estimate(&bandwidth, UPLINK_RATE, now), fast);
	stream(&bandwidth, &now, slow, 2, 1);
	assert_near(bandwidth_estimate(&bandwidth, UPLINK_RATE, now), slow);
	assert_false(bandwidth_is_idle(&bandwidth, now));
	assert_true(bandwidth_is_idle(&bandwidth, now + MINUTE));
	assert_int_equal(bandwidth_estimate(&bandwidth, UPLINK_RATE, now + HOUR), UPLINK_RATE);
	bandwidth_forget(&bandwidth);
	assert_int_equal(bandwidth_estimate(&bandwidth, UPLINK_RATE, now), UPLINK_RATE);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_far_fast_surrogate_gets_large_reads_and_the_pump_small_ones),
		cmocka_unit_test(the_pump_must_be_clearly_quicker),
		cmocka_unit_test(a_surrogate_stands_by_only_when_it_cannot_help),
		cmocka_unit_test(the_estimate_follows_the_link_up_and_down),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
