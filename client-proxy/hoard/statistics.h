/* Where reads came from, and how good the guesses were, since the mount began. */
#pragma once

#include <jansson.h>

#include "client-proxy/cache/content.h"

struct measures;

struct measures *measures_new(void);
void measures_free(struct measures *measures);

void measures_staged(struct measures *measures, uint64_t ino, uint64_t size);
void measures_unstaged(struct measures *measures, uint64_t ino);
void measures_read(struct measures *measures, uint64_t ino, enum tier tier, uint64_t bytes);

/* Adds "wastage" and "miss_ratio" to `staging`, and "read" and "hit_ratio" to `status`. */
void measures_describe(const struct measures *measures, json_t *status, json_t *staging);

extern const char *const TIER_NAMES[TIERS];
