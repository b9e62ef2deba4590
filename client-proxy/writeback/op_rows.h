/* An op as a row of the journal's table. */
#pragma once

#include "client-proxy/writeback/op.h"
#include "common/base/db.h"

void op_row_insert(struct db *db, const struct op *op);

/* The live rows, in order. Data files are looked for in `folder`. */
GPtrArray *op_rows_load(struct db *db, const char *folder);
