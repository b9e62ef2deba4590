/*
 * The second step of `stagefs discard`: drops the ops that a plan (discard_plan.h) chose, and rewrites the
 * ops of other files that depended on them.
 */
#pragma once

#include "client-proxy/writeback/discard_plan.h"

/*
 * Carries out a plan that has no obstacle. Afterwards the plan may only be freed. The caller commits. Returns
 * how many files were renamed to conflict copies because the discard brought back a file whose name they had
 * taken.
 */
unsigned discard_apply(struct oplog *log, const struct discard_plan *plan);
