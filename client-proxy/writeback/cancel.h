/* Keeps the log short: work that later work undoes or repeats is dropped before it is sent. */
#pragma once

#include "client-proxy/writeback/oplog.h"

/* The node's last op, if it has the node as its subject and may still be changed; else NULL. */
struct op *cancel_mutable_tail(const struct oplog *log, uint64_t ino);

/*
 * Saves an op that has taken in later work. Where nothing stands in the way it moves to the end of the
 * log, so that the later work does not reach the desktop ahead of its turn.
 */
void cancel_save_merged(struct oplog *log, struct op *op);

/* Appends and saves a RENAME or REMOVE, or folds it into the op that gave its subject that name. */
void cancel_append(struct oplog *log, struct op *op);

/* The node has lost its last name: drops what need not be done to it any more. */
void cancel_unlinked(struct oplog *log, uint64_t ino);
