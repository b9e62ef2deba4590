#include "common/base/rate_limit.h"

#include "common/base/loop.h"

#define BURST (50 * MILLISECOND) /* makes up for timers that fire late */

void rate_limit_set(struct rate_limit *limit, uint64_t rate)
{
	if (rate != limit->rate)
		*limit = (struct rate_limit){.rate = rate};
}

int64_t rate_limit_delay(const struct rate_limit *limit)
{
	int64_t delay = limit->rate ? limit->free_at - clock_now() : 0;
	return MAX(delay, 0);
}

void rate_limit_spend(struct rate_limit *limit, int64_t bytes)
{
	if (!limit->rate)
		return;
	int64_t earliest = clock_now() - BURST;
	limit->free_at =
		MAX(limit->free_at, earliest) + (int64_t)((double)bytes * SECOND / (double)limit->rate);
}
