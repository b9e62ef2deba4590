/*
 * Sets of byte ranges. A set is a GArray of struct extent, which these functions keep sorted. No two of its
 * members overlap or touch, and none is empty.
 */
#pragma once

#include "common/base/wire.h"

struct extent {
	uint64_t start, end;
};

GArray *ranges_new(void);

/* The member at `index`, or NULL past the last. */
struct extent *ranges_at(const GArray *ranges, unsigned index);

/* The index of the first member that ends after `offset`. */
unsigned ranges_search(const GArray *ranges, uint64_t offset);

/* These return how many bytes the set has gained or lost. `range` may be empty. */
uint64_t ranges_add(GArray *ranges, struct extent range);
uint64_t ranges_remove(GArray *ranges, struct extent range);

/* The first stretch of `range` that is not in the set; empty, at the end of `range`, if there is none. */
struct extent ranges_gap(const GArray *ranges, struct extent range);

/* A set is encoded as a u64 start and a u64 end for each member. */
enum { EXTENT_RECORD = 16 };
void ranges_put(GByteArray *out, const GArray *ranges);
struct extent extent_get(struct reader *in);

/* Whether the rest of `in` is a set, in order, that lies within `bounds`. */
bool ranges_are_valid(struct reader in, struct extent bounds);
