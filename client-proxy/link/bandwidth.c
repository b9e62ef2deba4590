#include "client-proxy/link/bandwidth.h"

#include <glib.h>

#include "common/base/clock.h"
#include "common/base/units.h"

#define JITTER (20 * MILLISECOND)
#define SLOWNESS_REMEMBERED (10 * MINUTE)
#define IDLE_AFTER SECOND
#define WINDOW_MIN (3 * MIB)

struct timed_read bandwidth_start(struct bandwidth_meter *bandwidth, size_t size, int64_t now)
{
	struct timed_read read = {size, bandwidth->delivered, now, !bandwidth->in_flight};
	bandwidth->in_flight += size;
	return read;
}

static uint64_t rate_of(uint64_t bytes, int64_t time)
{
	return (uint64_t)((double)bytes * SECOND / (double)MAX(time, MILLISECOND));
}

void bandwidth_end(struct bandwidth_meter *bandwidth, const struct timed_read *read, size_t received,
		   size_t sample_min, int64_t round_trip, int64_t now)
{
	bandwidth->in_flight -= read->size;
	if (!received)
		return;
	bandwidth->delivered += received;
	bandwidth->last_end = now;
	uint64_t bytes = bandwidth->delivered - read->delivered_before;
	int64_t time = now - read->started;
	if (bytes < sample_min || time < 2 * round_trip + JITTER) {
		bandwidth->proven = MAX(bandwidth->proven, rate_of(bytes, time));
		return;
	}
	if (!bandwidth->rounds || read->started >= bandwidth->round_start) {
		bandwidth->best[++bandwidth->rounds % BANDWIDTH_ROUNDS] = bandwidth->proven;
		bandwidth->proven = 0;
		bandwidth->round_start = now;
	}
	/* Nothing could arrive during the first round trip of a read that was alone. */
	uint64_t *best = &bandwidth->best[bandwidth->rounds % BANDWIDTH_ROUNDS];
	*best = MAX(*best, rate_of(bytes, read->was_alone ? time - round_trip : time));
}

uint64_t bandwidth_estimate(const struct bandwidth_meter *bandwidth, uint64_t assumed, int64_t now)
{
	bool is_known =
		bandwidth->rounds >= BANDWIDTH_ROUNDS && now - bandwidth->round_start < SLOWNESS_REMEMBERED;
	uint64_t estimate = MAX(bandwidth->proven, is_known ? 1 : assumed);
	for (int i = 0; i < BANDWIDTH_ROUNDS; i++)
		estimate = MAX(estimate, bandwidth->best[i]);
	return estimate;
}

/* The extra quarter lets the estimate grow. */
uint64_t bandwidth_window(const struct bandwidth_meter *bandwidth, int64_t round_trip, int64_t now)
{
	double on_link = (double)bandwidth_estimate(bandwidth, 0, now) * (double)round_trip / SECOND;
	return MAX(WINDOW_MIN, (uint64_t)(1.25 * on_link));
}

bool bandwidth_is_idle(const struct bandwidth_meter *bandwidth, int64_t now)
{
	return !bandwidth->in_flight && (!bandwidth->last_end || now - bandwidth->last_end > IDLE_AFTER);
}

void bandwidth_forget(struct bandwidth_meter *bandwidth)
{
	*bandwidth = (struct bandwidth_meter){.in_flight = bandwidth->in_flight,
					      .delivered = bandwidth->delivered};
}
