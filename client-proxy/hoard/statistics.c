#include "client-proxy/hoard/statistics.h"

#include "predict/planner.h"

const char *const TIER_NAMES[TIERS] = {"cache", "surrogate", "pump"};

/* What is staged is counted in the planner's units, so that one idmap value can hold a file's size. */
struct measures {
	uint64_t read[TIERS];
	uint64_t staged, staged_and_read;
	struct idmap *unread;
};

struct measures *measures_new(void)
{
	struct measures *measures = g_new0(struct measures, 1);
	measures->unread = idmap_new();
	return measures;
}

void measures_free(struct measures *measures)
{
	idmap_free(measures->unread);
	g_free(measures);
}

void measures_staged(struct measures *measures, uint64_t ino, uint64_t size)
{
	measures->staged += planner_cost_value(size);
	idmap_set(measures->unread, ino, planner_cost_value(size));
}

void measures_unstaged(struct measures *measures, uint64_t ino)
{
	idmap_set(measures->unread, ino, 0);
}

void measures_read(struct measures *measures, uint64_t ino, enum tier tier, uint64_t bytes)
{
	measures->read[tier] += bytes;
	if (tier != TIER_SURROGATE || !bytes)
		return;
	uint32_t unread = idmap_get(measures->unread, ino), read = MIN(unread, planner_cost_value(bytes));
	idmap_set(measures->unread, ino, unread - read);
	measures->staged_and_read += read;
}

static json_t *ratio(uint64_t part, uint64_t whole)
{
	return json_real(whole ? (double)part / (double)whole : 0);
}

void measures_describe(const struct measures *measures, json_t *status, json_t *staging)
{
	const uint64_t *read = measures->read;
	uint64_t fetched = read[TIER_SURROGATE] + read[TIER_PUMP];
	json_t *bytes = json_object(), *hits = json_object();
	for (int tier = 0; tier < TIERS; tier++) {
		json_object_set_new(bytes, TIER_NAMES[tier], json_integer((json_int_t)read[tier]));
		json_object_set_new(hits, TIER_NAMES[tier], ratio(read[tier], fetched + read[TIER_CACHE]));
	}
	json_object_set_new(status, "read", bytes);
	json_object_set_new(status, "hit_ratio", hits);
	json_object_set_new(staging, "wastage",
			    ratio(measures->staged - measures->staged_and_read, measures->staged));
	json_object_set_new(staging, "miss_ratio", ratio(read[TIER_PUMP], fetched));
}
