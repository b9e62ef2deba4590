/* Where reads came from, and how good the guesses were, since the mount began. */
#pragma once

#include <jansson.h>

#include "client-proxy/cache/content.h"

struct statistics;

struct statistics *statistics_new(void);
void statistics_free(struct statistics *statistics);

void statistics_staged(struct statistics *statistics, uint64_t ino, uint64_t size);
void statistics_unstaged(struct statistics *statistics, uint64_t ino);
void statistics_read(struct statistics *statistics, uint64_t ino, enum tier tier, uint64_t bytes);

/* Adds "wastage" and "miss_ratio" to `staging`, and "read" and "hit_ratio" to `status`. */
void statistics_describe(const struct statistics *statistics, json_t *status, json_t *staging);

extern const char *const TIER_NAMES[TIERS];
