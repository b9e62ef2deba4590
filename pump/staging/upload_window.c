#include "pump/staging/upload_window.h"

#define QUEUE_WHILE_YIELDING (8 * MILLISECOND)
#define QUEUE_OTHERWISE (30 * MILLISECOND)
#define ROUND_MIN (10 * MILLISECOND)

enum {
	WINDOW_AT_FIRST = 256 * 1024,
	WINDOW_MAX = 8 * 1024 * 1024,
	/* Somebody else may keep the queue long for hours, and staging still has to end. */
	WINDOW_MIN_WHILE_YIELDING = 12 * 1024,
	WINDOW_MIN_OTHERWISE = 64 * 1024,
};

struct upload_window upload_window_new(void)
{
	return (struct upload_window){.window = WINDOW_AT_FIRST};
}

/* Bytes in flight and round trip grow in proportion once the link is full, so one step finds the aim. */
static size_t next_window(const struct upload_window *upload_window, bool yielding)
{
	int64_t queue = yielding ? QUEUE_WHILE_YIELDING : QUEUE_OTHERWISE;
	double ratio = CLAMP((double)(upload_window->base + queue) / (double)upload_window->min, 0.5, 2);
	if (upload_window->min <
	    upload_window->base + queue / 4) /* the link is not full, and may be far from it */
		ratio = MAX(ratio, yielding && 2 * upload_window->window > upload_window->carried ? 1.25 : 2);
	size_t window = upload_window->window;
	if (ratio < 1)
		window = (size_t)((double)MIN(window, upload_window->peak) * ratio);
	else if (window < 3 * upload_window->peak) /* a window that is not used proves nothing */
		window = (size_t)((double)window * ratio);
	return CLAMP(window, yielding ? WINDOW_MIN_WHILE_YIELDING : WINDOW_MIN_OTHERWISE, WINDOW_MAX);
}

void upload_window_observe(struct upload_window *upload_window, const struct http_flow *flow, bool yielding,
			   int64_t now)
{
	if (!flow->round_trip || !flow->best_round_trip)
		return;
	upload_window->base =
		upload_window->base ? MIN(upload_window->base, flow->best_round_trip) : flow->best_round_trip;
	if (!upload_window->min)
		upload_window->started = now;
	upload_window->min =
		upload_window->min ? MIN(upload_window->min, flow->round_trip) : flow->round_trip;
	upload_window->peak = MAX(upload_window->peak, flow->in_flight);
	/* A change takes a round trip to show, and longer in the kernel's smoothed figure. */
	if (now - upload_window->started < MAX(upload_window->min * 3 / 2, ROUND_MIN))
		return;
	upload_window->min = (upload_window->min + flow->round_trip) / 2;
	if (upload_window->min < upload_window->base + QUEUE_WHILE_YIELDING)
		upload_window->carried =
			MAX(upload_window->peak, upload_window->carried - upload_window->carried / 32);
	upload_window->window = next_window(upload_window, yielding);
	upload_window->min = 0;
	upload_window->peak = 0;
}
