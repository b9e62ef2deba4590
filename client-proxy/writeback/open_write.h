/*
 * Changes to a file's content. They gather in a draft: an op that the view shows, but that is neither
 * saved nor sent until it is published, by a close, an fsync, a quiet spell or its size.
 */
#pragma once

#include "client-proxy/writeback/oplog.h"

/* Marks an attached op as having changes that are not saved. */
void open_write_begin(struct oplog *log, struct op *op);

/* The node's draft, or NULL. */
struct op *open_write_of(const struct oplog *log, uint64_t ino);

/* By how much a write would grow the unsent data. */
uint64_t open_write_growth(const struct oplog *log, uint64_t ino, uint64_t offset, size_t size);

/* Unsent bytes that stop counting once the drafts, and the deferred truncation of `ino`, are published. */
uint64_t open_write_superseded(const struct oplog *log, uint64_t ino);

int open_write_add(struct oplog *log, uint64_t ino, uint64_t offset, const void *data, size_t size);
int open_write_truncate(struct oplog *log, uint64_t ino, uint64_t size);

/*
 * Empties a file for an open handle. That is usually the first half of a save, so it is deferred: the view
 * shows it, but it stays out of the log, where nothing can publish it by the way. It becomes a draft with
 * the first write, with open_write_confirm, or when open_write_close is given the *token that this sets.
 */
int open_write_empty(struct oplog *log, uint64_t ino, int64_t *token);
void open_write_close(struct oplog *log, uint64_t ino, int64_t token);
void open_write_confirm(struct oplog *log, uint64_t ino);
void open_write_confirm_all(struct oplog *log);

/* Saves the node's draft if it has one. The caller commits; a merge may also commit before it returns. */
void open_write_save(struct oplog *log, uint64_t ino);

/* The same for the new files of a folder, or with 0 for every draft. */
void open_write_save_all(struct oplog *log, uint64_t folder);
