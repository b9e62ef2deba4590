/*
 * Exchanges (RENAME_EXCHANGE) that cannot be sent as they were logged.
 *
 * The rules for conflicts and for discarding move one file at a time. So an exchange that they have to touch
 * is first split into three renames, by way of a temporary name. The view stays the same, but the desktop no
 * longer does it atomically. The caller commits.
 */
#pragma once

#include "client-proxy/writeback/oplog.h"

/* Returns an unused name under which a file can wait between two renames. The caller frees it. */
char *exchange_temporary_name(void);

/* Splits the exchange, and frees it. Its node `direct` goes straight to its new name. */
void exchange_split(struct oplog *log, struct op *op, uint64_t direct);

/* Split the exchanges after `op`: those on its new name, or those on its nodes. */
void exchange_split_on_name(struct oplog *log, const struct op *op);
void exchange_split_on_nodes(struct oplog *log, const struct op *op);

/* Rewrites an exchange that is in conflict with the desktop. It stays atomic if that loses nothing. */
void exchange_resolve(struct oplog *log, struct op *op);
