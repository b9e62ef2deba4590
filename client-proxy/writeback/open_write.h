/*
 * Changes to a file's content. They gather in a draft: an op that the view shows, but that is neither
 * saved nor sent until it is published, by a close, an fsync, a quiet spell or its size.
 */
#pragma once

#include "client-proxy/writeback/oplog.h"

/* Marks an attached op as having changes that are not saved. */
void draft_begin(struct log *log, struct op *op);

/* The node's draft, or NULL. */
struct op *draft_of(const struct log *log, uint64_t ino);

/* By how much a write would grow the unsent data. */
uint64_t draft_growth(const struct log *log, uint64_t ino, uint64_t offset, size_t size);

/* Unsent bytes that stop counting once the drafts, and the deferred truncation of `ino`, are published. */
uint64_t draft_superseded(const struct log *log, uint64_t ino);

int draft_write(struct log *log, uint64_t ino, uint64_t offset, const void *data, size_t size);
int draft_truncate(struct log *log, uint64_t ino, uint64_t size);

/*
 * Empties a file for an open handle. That is usually the first half of a save, so it is deferred: the view
 * shows it, but it stays out of the log, where nothing can publish it by the way. It becomes a draft with
 * the first write, with draft_confirm, or when draft_close is given the *token that this sets.
 */
int draft_empty(struct log *log, uint64_t ino, int64_t *token);
void draft_close(struct log *log, uint64_t ino, int64_t token);
void draft_confirm(struct log *log, uint64_t ino);
void draft_confirm_all(struct log *log);

/* Saves the node's draft if it has one. The caller commits; a merge may also commit before it returns. */
void draft_publish(struct log *log, uint64_t ino);

/* The same for the new files of a folder, or with 0 for every draft. */
void draft_publish_all(struct log *log, uint64_t folder);
