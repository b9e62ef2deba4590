/*
 * Merges a STORE into the unsent op before it, so that repeated writes to a file take room only once.
 *
 * The bytes that a saved op refers to must survive a kill. So a write over them goes into a new STORE with
 * its own data file, and is copied into the older file only once that STORE has been committed.
 */
#pragma once

#include "client-proxy/writeback/oplog.h"

/* The saved op that `store` would be merged into, or NULL. */
struct op *merge_target(const struct oplog *log, const struct op *store);

/* Whether some of the target's data stays, so that a merge has to copy the store's data into its file. */
bool merge_copies(const struct op *target, const struct op *store);

/*
 * Saves `store` as part of `target`, frees it, and returns true. It may commit the open transaction.
 * After a disk error it returns false, and the two are saved as separate ops.
 */
bool merge_into(struct oplog *log, struct op *target, struct op *store);

/* Finishes the merges that a kill interrupted. Call it at the start, before anything is sent. */
void merge_recover(struct oplog *log);
