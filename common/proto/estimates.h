/* What it costs to stage a file, before its blobs exist. Pure functions. */
#pragma once

#include "common/base/units.h"
#include "common/proto/staged_part.h"

#define SPARSE_SIZE_MIN MIB /* a smaller file is estimated by its size, which saves the planner a lookup */

/* The most that a file of `size` bytes can cost. */
uint64_t placement_estimate(uint64_t size);

/* Whether the file has holes, so that its cost is guessed from its blocks and may prove higher. */
bool placement_is_sparse(const struct attr *attr);

/*
 * What the rest of a file is expected to cost, if what is `held` of it proves unchanged. For a sparse file it
 * goes by the blocks on the desktop's disk, and can be too low.
 */
uint64_t estimate_rest(const struct attr *attr, struct part_sums held);
