/*
 * Log cancellation: keeps the log short by dropping or merging ops that a later change undoes or repeats. For
 * example, a file that is created and then removed is never sent, and two renames become one.
 *
 * Only ops that are still mutable (see oplog_is_mutable) are changed. The caller commits.
 */
#pragma once

#include "client-proxy/writeback/oplog.h"

/* Returns the node's last op if the node is its subject and it is mutable; otherwise NULL. */
struct op *cancel_mutable_tail(const struct oplog *log, uint64_t ino);

/*
 * Saves an op into which a later change was merged. If no later op depends on it, it moves to the end of the
 * log, so that the later change does not reach the desktop out of order.
 */
void cancel_save_merged(struct oplog *log, struct op *op);

/*
 * Takes over a new RENAME or REMOVE. Merges it into the op that gave its subject the old name if that is
 * possible; otherwise appends and saves it. `op` may be freed.
 */
void cancel_append(struct oplog *log, struct op *op);

/*
 * A new file or folder that the desktop refused can be rescued by moving it. If the node has been moved, this
 * drops the rename and has the node made in its new place, still ahead of all that is inside it.
 */
void cancel_redirect_refused(struct oplog *log, uint64_t ino);

/* Call when a node has lost its last name. Drops the ops on it that no longer need to be sent. */
void cancel_unlinked(struct oplog *log, uint64_t ino);
