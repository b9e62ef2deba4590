/*
 * Changes to names and attributes: each is checked against the view as a local disk would check it, and
 * logged. The caller has checked the folders' listings, and commits. Each returns 0 or a negative errno.
 */
#pragma once

#include "client-proxy/writeback/oplog.h"

/* With `draft`, a regular file is about to be written, and is published with its content. */
int edit_create(struct log *log, const struct spot *spot, uint32_t mode, const char *target, bool draft,
		uint64_t *ino);
int edit_link(struct log *log, uint64_t ino, const struct spot *spot);
int edit_remove(struct log *log, const struct spot *spot, bool folder);
int edit_rename(struct log *log, const struct spot *from, const struct spot *to, bool replace);

/* `flags` are CHANGE_SET_ flags, which say what of `attr` to take, and CHANGE_TIMES_NOW. */
int edit_setattr(struct log *log, uint64_t ino, uint8_t flags, const struct attr *attr);
