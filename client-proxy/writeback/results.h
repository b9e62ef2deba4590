/* Moves an op that the desktop has applied from the log into the mirror and the cache. */
#pragma once

#include "client-proxy/writeback/oplog.h"

/* The view stays as it was, unless the desktop could not do exactly as asked. The op becomes OP_APPLIED. */
void results_take(struct oplog *log, struct lister *lister, struct op *op, const struct result *result);

/* A further result for a settled op. If the pump's recovery redid it, the new version is still our own. */
void results_take_again(struct oplog *log, struct op *op, const struct result *result);

/*
 * A store failed part way, and `left` the file so. All that it wrote lies under the op, so the view stays
 * as it was, and the op can go again on that version with no conflict.
 */
void results_take_torn(struct oplog *log, const struct op *op, const struct attr *left);
