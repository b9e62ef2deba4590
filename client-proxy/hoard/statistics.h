/*
 * Counters for `stagefs status`, since the mount began: where reads were served from, and how much of what
 * was staged was then read. Use them on the event loop.
 */
#pragma once

#include "client-proxy/cache/content.h"

/*
 * Other modules only read this. `read` is in bytes. The rest is in the units of planner_cost_value, so that a
 * file's size fits in one idmap value.
 */
struct statistics {
	uint64_t read[TIERS];
	uint64_t staged, staged_and_read;
	struct idmap *unread; /* for each staged file, how much of it has not been read yet */
};

struct statistics *statistics_new(void);
void statistics_free(struct statistics *statistics);

/* Call these when a file becomes staged, when it stops being staged, and when `bytes` of it are read. */
void statistics_staged(struct statistics *statistics, uint64_t ino, uint64_t size);
void statistics_unstaged(struct statistics *statistics, uint64_t ino);
void statistics_read(struct statistics *statistics, uint64_t ino, enum tier tier, uint64_t bytes);
