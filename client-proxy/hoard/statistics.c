#include "client-proxy/hoard/statistics.h"

#include "predict/planner.h"

struct statistics *statistics_new(void)
{
	struct statistics *statistics = g_new0(struct statistics, 1);
	statistics->unread = idmap_new();
	return statistics;
}

void statistics_free(struct statistics *statistics)
{
	idmap_free(statistics->unread);
	g_free(statistics);
}

void statistics_staged(struct statistics *statistics, uint64_t ino, uint64_t size)
{
	statistics->staged += planner_cost_value(size);
	idmap_set(statistics->unread, ino, planner_cost_value(size));
}

void statistics_unstaged(struct statistics *statistics, uint64_t ino)
{
	idmap_set(statistics->unread, ino, 0);
}

void statistics_read(struct statistics *statistics, uint64_t ino, enum tier tier, uint64_t bytes)
{
	statistics->read[tier] += bytes;
	if (tier != TIER_SURROGATE || !bytes)
		return;
	uint32_t unread = idmap_get(statistics->unread, ino), read = MIN(unread, planner_cost_value(bytes));
	idmap_set(statistics->unread, ino, unread - read);
	statistics->staged_and_read += read;
}
