/*
 * Keeps uploads from filling the network's queues, which the user's own requests have to wait in. It
 * sets a window of unacknowledged bytes from the delay that it sees: pure, with the clock passed in.
 */
#pragma once

#include "common/net/http.h"

struct upload_window {
	size_t size;
	size_t safe_size; /* the most that has lately been in flight with short queues: safe to return to */
	int64_t base_rtt; /* the round trip with empty queues, or 0 */
	int64_t round_start,
		min_rtt; /* of this round: its start, its least round trip, and its most in flight */
	size_t peak;
};

struct upload_window upload_window_new(void);

/* Takes a reading. While `yielding` it aims at a queue of about 8 ms, and otherwise at a longer one. */
void upload_window_observe(struct upload_window *window, const struct http_flow *flow, bool yielding,
			   int64_t now);
