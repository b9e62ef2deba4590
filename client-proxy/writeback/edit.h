/*
 * Changes to names and attributes: each is checked against the view as a local disk would check it, and
 * logged. The caller has checked the folders' listings, and commits. Each returns 0 or a negative errno.
 */
#pragma once

#include "client-proxy/writeback/oplog.h"

/* With `draft`, a regular file is about to be written, and is published with its content. */
int edit_create(struct oplog *log, const struct dir_entry *entry, uint32_t mode, const char *target,
		bool is_open_write, uint64_t *ino);
int edit_link(struct oplog *log, uint64_t ino, const struct dir_entry *entry);
int edit_remove(struct oplog *log, const struct dir_entry *entry, bool folder);
int edit_rename(struct oplog *log, const struct dir_entry *from, const struct dir_entry *to, bool replace);

/* `flags` are CHANGE_SET_ flags, which say what of `attr` to take, and CHANGE_TIMES_NOW. */
int edit_setattr(struct oplog *log, uint64_t ino, uint8_t flags, const struct attr *attr);
