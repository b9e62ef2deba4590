/* Converts between ops and rows of the journal's `ops` table. Only journal.c uses it. */
#pragma once

#include "client-proxy/writeback/op.h"
#include "common/base/db.h"

/* Inserts a row in the open transaction. The caller has set the op's `row` and `generation`. */
void op_row_insert(struct db *db, const struct op *op);

/* Returns an op for each row that is not erased, in log order. The caller owns the array and the ops. */
GPtrArray *op_rows_load(struct db *db, struct segments *segments);

/* Counts the ops, and sets *bytes to the size of their data. It reads a database of any version. */
unsigned op_rows_count(struct db *db, uint64_t *bytes);
