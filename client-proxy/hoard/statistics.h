/* Where reads came from, and how good the guesses were, since the mount began. */
#pragma once

#include "client-proxy/cache/content.h"

/* Others only read it. What is staged is counted in the planner's units, so that one idmap value can hold a
 * file's size. */
struct statistics {
	uint64_t read[TIERS];
	uint64_t staged, staged_and_read;
	struct idmap *unread;
};

struct statistics *statistics_new(void);
void statistics_free(struct statistics *statistics);

void statistics_staged(struct statistics *statistics, uint64_t ino, uint64_t size);
void statistics_unstaged(struct statistics *statistics, uint64_t ino);
void statistics_read(struct statistics *statistics, uint64_t ino, enum tier tier, uint64_t bytes);
