/*
 * Handles the pump's result for an op that the desktop has applied. The op's effect is written to the mirror
 * and the cache, so the view no longer needs the op and the data need not be fetched back.
 */
#pragma once

#include "client-proxy/writeback/oplog.h"

/*
 * Takes an op's first result, and makes it OP_APPLIED. The view does not change, unless the desktop could not
 * do exactly as asked.
 */
void results_take(struct oplog *log, struct lister *lister, struct op *op, const struct result *result);

/*
 * Takes a second result for an applied op. If the pump redid the op during recovery, this records the new
 * version as our own, so that it is not mistaken for a change on the desktop.
 */
void results_take_again(struct oplog *log, struct op *op, const struct result *result);

/*
 * Call when a STORE failed part way; `left` is the file's attributes afterwards. The op covers all that was
 * written, so the view does not change, and the op can be sent again without a conflict.
 */
void results_take_torn(struct oplog *log, const struct op *op, const struct attr *left);

/* Applies the op's data to the cached chunks of a file of `old_size` bytes (UINT64_MAX for a new file). */
void results_patch_cache(struct oplog *log, const struct op *op, uint64_t old_size);
