#include "pump/staging/upload_window.h"

#define QUEUE_WHILE_YIELDING (8 * MILLISECOND)
#define QUEUE_OTHERWISE (30 * MILLISECOND)
#define ROUND_MIN (10 * MILLISECOND)

enum {
	WINDOW_AT_FIRST = 256 * 1024,
	WINDOW_MAX = 8 * 1024 * 1024,
	/* Other traffic may keep the queue long for hours, and staging must still make progress. */
	WINDOW_MIN_WHILE_YIELDING = 12 * 1024,
	WINDOW_MIN_OTHERWISE = 64 * 1024,
};

struct upload_window upload_window_new(void)
{
	return (struct upload_window){.size = WINDOW_AT_FIRST};
}

/* On a full link, the round trip is proportional to the bytes in flight, so one step reaches the target. */
static size_t next_size(const struct upload_window *window, bool yielding)
{
	int64_t queue = yielding ? QUEUE_WHILE_YIELDING : QUEUE_OTHERWISE;
	double ratio = CLAMP((double)(window->base_rtt + queue) / (double)window->min_rtt, 0.5, 2);
	if (window->min_rtt < window->base_rtt + queue / 4) /* the link is not full, and may be far from it */
		ratio = MAX(ratio, yielding && 2 * window->size > window->safe_size ? 1.25 : 2);
	size_t size = window->size;
	if (ratio < 1)
		size = (size_t)((double)MIN(size, window->peak) * ratio);
	else if (size < 3 * window->peak) /* grow only a window that is being used */
		size = (size_t)((double)size * ratio);
	return CLAMP(size, yielding ? WINDOW_MIN_WHILE_YIELDING : WINDOW_MIN_OTHERWISE, WINDOW_MAX);
}

void upload_window_observe(struct upload_window *window, const struct http_flow *flow, bool yielding,
			   int64_t now)
{
	if (!flow->round_trip || !flow->best_round_trip)
		return;
	window->base_rtt =
		window->base_rtt ? MIN(window->base_rtt, flow->best_round_trip) : flow->best_round_trip;
	if (!window->min_rtt)
		window->round_start = now;
	window->min_rtt = window->min_rtt ? MIN(window->min_rtt, flow->round_trip) : flow->round_trip;
	window->peak = MAX(window->peak, flow->in_flight);
	/* A new size takes a round trip to show, and longer in the kernel's smoothed estimate. */
	if (now - window->round_start < MAX(window->min_rtt * 3 / 2, ROUND_MIN))
		return;
	window->min_rtt = (window->min_rtt + flow->round_trip) / 2;
	if (window->min_rtt < window->base_rtt + QUEUE_WHILE_YIELDING)
		window->safe_size = MAX(window->peak, window->safe_size - window->safe_size / 32);
	window->size = next_size(window, yielding);
	window->min_rtt = 0;
	window->peak = 0;
}
