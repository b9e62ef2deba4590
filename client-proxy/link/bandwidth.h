/*
 * Estimates how fast a source delivers, from the reads that are made anyway. It does no I/O, and the caller
 * passes in the time. It starts zeroed.
 *
 * As in BBR, a sample is all that arrived while one read was under way, and the estimate is the best sample
 * of the last few rounds. A read that took little more than a round trip did not fill the link, so it can
 * only raise the estimate.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { BANDWIDTH_ROUNDS = 3 };

struct bandwidth_meter {
	uint64_t in_flight, delivered;
	int64_t last_end; /* of any read */
	uint64_t best[BANDWIDTH_ROUNDS], rounds;
	uint64_t proven; /* the best of the samples since the last round that did not fill the link */
	int64_t round_start;
};

/* One read, from bandwidth_start to bandwidth_end. */
struct timed_read {
	size_t size;
	uint64_t delivered_before;
	int64_t started;
	bool was_alone;
};

struct timed_read bandwidth_start(struct bandwidth_meter *bandwidth, size_t size, int64_t now);

/* `received` is 0 after a failure. A sample of fewer than `sample_min` bytes cannot lower the estimate. */
void bandwidth_end(struct bandwidth_meter *bandwidth, const struct timed_read *read, size_t received,
		   size_t sample_min, int64_t round_trip, int64_t now);

/*
 * Returns bytes a second. It is at least `assumed` until several rounds have shown less, and again once those
 * are old, so that a source which was slow for a while gets another chance.
 */
uint64_t bandwidth_estimate(const struct bandwidth_meter *bandwidth, uint64_t assumed, int64_t now);

/*
 * How many bytes on their way are enough to fill the link. Many more would overflow its queue, and a
 * connection that loses many packets holds up the reader for seconds.
 */
uint64_t bandwidth_window(const struct bandwidth_meter *bandwidth, int64_t round_trip, int64_t now);

/* Whether the source has been unused for so long that TCP will start slowly. */
bool bandwidth_is_idle(const struct bandwidth_meter *bandwidth, int64_t now);

/* Forgets the samples. Call it when the route may have changed. */
void bandwidth_forget(struct bandwidth_meter *bandwidth);
