/*
 * Replay protection: a sliding window of the request counters that one sender has used, as in IPsec. It
 * lets requests arrive out of order.
 */
#pragma once

#include "common/proto/surrogate_api.h"

/* Starts zeroed. */
struct replay_window {
	uint64_t highest;
	uint8_t seen[REPLAY_WINDOW / 8]; /* a ring of bits, ending at `highest` */
};

/* Makes the window refuse every counter up to `highest`. */
void replay_restore(struct replay_window *window, uint64_t highest);

/* True once for each counter, and never for one that is REPLAY_WINDOW or more below the highest. */
bool replay_admit(struct replay_window *window, uint64_t counter);
