#include "common/base/rate_limit.h"

#include "common/base/loop.h"

void rate_limit_set(struct rate_limit *limit, uint64_t rate, int64_t burst)
{
	int64_t owed = rate_limit_delay(limit);
	if (rate != limit->rate)
		limit->free_at =
			rate && owed
				? clock_now() + (int64_t)((double)owed * (double)limit->rate / (double)rate)
				: 0;
	limit->rate = rate;
	limit->burst = burst;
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
	int64_t earliest = clock_now() - limit->burst;
	limit->free_at =
		MAX(limit->free_at, earliest) + (int64_t)((double)bytes * SECOND / (double)limit->rate);
}
