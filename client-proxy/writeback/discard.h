/* Drops the ops of a discard plan, and rewrites the ops of other files that rested on them. */
#pragma once

#include "client-proxy/writeback/discard_plan.h"

/*
 * Only for a plan with no obstacle, which is then good for nothing but freeing. The caller commits.
 * Returns how many files got a conflict copy's name, because the name that they had taken is in use again.
 */
unsigned discard_apply(struct oplog *log, const struct discard_plan *plan);
