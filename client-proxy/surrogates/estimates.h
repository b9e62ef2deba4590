/*
 * What it costs to stage a file, before its blobs exist. estimates.c also implements the estimates in
 * placement.h. Pure functions.
 */
#pragma once

#include "client-proxy/surrogates/staged_part.h"

/*
 * What the rest of a file is expected to cost, if what is `held` of it proves unchanged. For a sparse file it
 * goes by the blocks on the desktop's disk, and can be too low.
 */
uint64_t estimate_rest(const struct attr *attr, struct part_sums held);
