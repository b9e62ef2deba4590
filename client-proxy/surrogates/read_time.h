/*
 * Compares the pump and the surrogates by how long a read would take from each. These are pure functions. A
 * delay of 0 means unknown.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* Bytes a second that are assumed until they are measured: a home's uplink, and a good connection. */
enum { UPLINK_RATE = 10 * 1000 * 1000 / 8, GOOD_RATE = 200 * 1000 * 1000 / 8 };

struct source_speed {
	int64_t delay;	 /* a round trip */
	uint64_t rate;	 /* bytes a second; not 0 */
	uint64_t queued; /* bytes that must arrive first */
	bool is_idle;	 /* TCP will start slowly */
};

/* The expected time until `size` bytes have arrived. Those past one read-ahead window do not count. */
int64_t read_time(const struct source_speed *source, uint64_t size);

/*
 * Whether the pump should finish a read before the surrogate. Small differences in delay or rate count for
 * the surrogate, which spares the desktop's uplink.
 */
bool pump_is_quicker(struct source_speed pump, struct source_speed surrogate, uint64_t size);

struct source_speeds {
	struct source_speed own, nearest, pump; /* this surrogate, the nearest active one, and the pump */
};

/*
 * Whether a surrogate should be on standby, because another source is much quicker for a small read and about
 * as quick for a large one. One that `is_standby` must get well inside these limits to return, so that it
 * does not flap.
 */
bool is_outdone(const struct source_speeds *speeds, bool is_standby);
