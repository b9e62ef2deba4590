/* Remembers which of one sender's counters have been used, so that its requests may overtake each other. */
#pragma once

#include "common/proto/surrogate_api.h"

/* Starts zeroed. */
struct replay_window {
	uint64_t highest;
	uint8_t seen[REPLAY_WINDOW / 8]; /* a ring of bits, ending at `highest` */
};

/* True once for each counter, and never for one that is REPLAY_WINDOW or more below the highest. */
bool replay_admit(struct replay_window *window, uint64_t counter);
