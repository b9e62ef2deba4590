/*
 * Delay-based congestion control for uploads. It limits the unacknowledged bytes, so that staging does not
 * fill the network's queues and delay the user's own requests. Pure functions, with the clock passed in.
 */
#pragma once

#include "common/net/http.h"

struct upload_window {
	size_t size;		      /* the bytes that may be unacknowledged */
	size_t safe_size;	      /* the recent peak in flight with short queues; safe to return to */
	int64_t base_rtt;	      /* the round trip with empty queues, or 0 */
	int64_t round_start, min_rtt; /* this round's start, and its shortest round trip */
	size_t peak;		      /* the most bytes in flight in this round */
};

struct upload_window upload_window_new(void);

/*
 * Feeds in one sample of the connection, and adjusts `size` at the end of each round. While `yielding` it
 * aims at a queueing delay of about 8 ms, and otherwise at a longer one.
 */
void upload_window_observe(struct upload_window *window, const struct http_flow *flow, bool yielding,
			   int64_t now);
