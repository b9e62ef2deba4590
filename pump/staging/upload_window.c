#include "pump/staging/upload_window.h"

#define QUEUE_WHILE_YIELDING (8 * MILLISECOND)
#define QUEUE_OTHERWISE (30 * MILLISECOND)
#define ROUND_LEAST (10 * MILLISECOND)

enum {
	WINDOW_AT_FIRST = 256 * 1024,
	WINDOW_MOST = 8 * 1024 * 1024,
	/* Somebody else may keep the queue long for hours, and staging still has to end. */
	WINDOW_LEAST_WHILE_YIELDING = 12 * 1024,
	WINDOW_LEAST_OTHERWISE = 64 * 1024,
};

struct pacer pacer_new(void)
{
	return (struct pacer){.window = WINDOW_AT_FIRST};
}

/* Bytes in flight and round trip grow in proportion once the link is full, so one step finds the aim. */
static size_t next_window(const struct pacer *pacer, bool yielding)
{
	int64_t queue = yielding ? QUEUE_WHILE_YIELDING : QUEUE_OTHERWISE;
	double ratio = CLAMP((double)(pacer->base + queue) / (double)pacer->least, 0.5, 2);
	if (pacer->least < pacer->base + queue / 4) /* the link is not full, and may be far from it */
		ratio = MAX(ratio, yielding && 2 * pacer->window > pacer->carried ? 1.25 : 2);
	size_t window = pacer->window;
	if (ratio < 1)
		window = (size_t)((double)MIN(window, pacer->peak) * ratio);
	else if (window < 3 * pacer->peak) /* a window that is not used proves nothing */
		window = (size_t)((double)window * ratio);
	return CLAMP(window, yielding ? WINDOW_LEAST_WHILE_YIELDING : WINDOW_LEAST_OTHERWISE, WINDOW_MOST);
}

void pacer_observe(struct pacer *pacer, const struct http_flow *flow, bool yielding, int64_t now)
{
	if (!flow->round_trip || !flow->best_round_trip)
		return;
	pacer->base = pacer->base ? MIN(pacer->base, flow->best_round_trip) : flow->best_round_trip;
	if (!pacer->least)
		pacer->started = now;
	pacer->least = pacer->least ? MIN(pacer->least, flow->round_trip) : flow->round_trip;
	pacer->peak = MAX(pacer->peak, flow->in_flight);
	/* A change takes a round trip to show, and longer in the kernel's smoothed figure. */
	if (now - pacer->started < MAX(pacer->least * 3 / 2, ROUND_LEAST))
		return;
	pacer->least = (pacer->least + flow->round_trip) / 2;
	if (pacer->least < pacer->base + QUEUE_WHILE_YIELDING)
		pacer->carried = MAX(pacer->peak, pacer->carried - pacer->carried / 32);
	pacer->window = next_window(pacer, yielding);
	pacer->least = 0;
	pacer->peak = 0;
}
