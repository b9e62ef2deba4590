/*
 * Writes and truncations. They collect in an open write: an op that the view shows, but that is not yet saved
 * in the journal and cannot be sent. A file has one at most.
 *
 * An open write is saved on close or fsync, when the file has been idle for a moment, or when it grows too
 * old or too large. Functions that return int return 0 or a negative errno.
 */
#pragma once

#include "client-proxy/writeback/oplog.h"
#include "common/base/ranges.h"

/* Makes an attached op an open write, or restarts its idle time if it is one. */
void open_write_begin(struct oplog *log, struct op *op);

/* Returns the node's open write, or NULL. */
struct op *open_write_of(const struct oplog *log, uint64_t ino);

/* Returns how many bytes a write would add to the unsent data. */
uint64_t open_write_growth(const struct oplog *log, uint64_t ino, uint64_t offset, size_t size);

/*
 * Returns how many unsent bytes would be freed by saving all open writes and the deferred truncation of
 * `ino`, because these overwrite them or cut them off.
 */
uint64_t open_write_superseded(const struct oplog *log, uint64_t ino);

/* Write to a file, punch a hole in it, or set its size. They fail with -ESTALE if the file is gone. */
int open_write_add(struct oplog *log, uint64_t ino, uint64_t offset, const void *data, size_t size);
int open_write_zero(struct oplog *log, uint64_t ino, struct extent range);
int open_write_truncate(struct oplog *log, uint64_t ino, uint64_t size);

/*
 * Truncates a file to 0 through an open handle. That is usually the first half of a rewrite, and the desktop
 * should not get the empty file alone. So the truncation is deferred: the view shows it, but it stays out of
 * the log, where it could be saved along with other ops. It becomes an open write at the first write, or
 * through one of the next three functions. Sets *token for open_write_close.
 */
int open_write_empty(struct oplog *log, uint64_t ino, int64_t *token);

/* Call when a handle is closed. Confirms the deferred truncation if `token` belongs to it. */
void open_write_close(struct oplog *log, uint64_t ino, int64_t token);

/* Turn the deferred truncation of one file, or those of all files, into open writes. */
void open_write_confirm(struct oplog *log, uint64_t ino);
void open_write_confirm_all(struct oplog *log);

/*
 * Saves the node's open write if it has one. The caller commits; a merge may also commit before it returns.
 */
void open_write_save(struct oplog *log, uint64_t ino);

/* The same for the new files in `folder`, or for every open write if `folder` is 0. */
void open_write_save_all(struct oplog *log, uint64_t folder);
