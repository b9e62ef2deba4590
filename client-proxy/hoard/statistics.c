#include "client-proxy/hoard/statistics.h"

#include "predict/planner.h"

const char *const TIER_NAMES[TIERS] = {"cache", "surrogate", "pump"};

/* What is staged is counted in the planner's units, so that one idmap value can hold a file's size. */
struct statistics {
	uint64_t read[TIERS];
	uint64_t staged, staged_and_read;
	struct idmap *unread;
};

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

static json_t *ratio(uint64_t part, uint64_t whole)
{
	return json_real(whole ? (double)part / (double)whole : 0);
}

void statistics_describe(const struct statistics *statistics, json_t *status, json_t *staging)
{
	const uint64_t *read = statistics->read;
	uint64_t fetched = read[TIER_SURROGATE] + read[TIER_PUMP];
	json_t *bytes = json_object(), *hits = json_object();
	for (int tier = 0; tier < TIERS; tier++) {
		json_object_set_new(bytes, TIER_NAMES[tier], json_integer((json_int_t)read[tier]));
		json_object_set_new(hits, TIER_NAMES[tier], ratio(read[tier], fetched + read[TIER_CACHE]));
	}
	json_object_set_new(status, "read", bytes);
	json_object_set_new(status, "hit_ratio", hits);
	json_object_set_new(staging, "wastage",
			    ratio(statistics->staged - statistics->staged_and_read, statistics->staged));
	json_object_set_new(staging, "miss_ratio", ratio(read[TIER_PUMP], fetched));
}
