/*
 * Adds ops that change names and attributes: create, link, remove, rename, exchange, setattr and setxattr.
 * For changes to content, see open_write.h.
 *
 * Each function checks the change against the view as a local file system would, then against
 * desktop_rules.h, and logs it. The caller makes sure beforehand that the folders' listings are current, and
 * commits afterwards. Each returns 0 or a negative errno.
 */
#pragma once

#include "client-proxy/writeback/oplog.h"
#include "common/proto/xattrs.h"

/*
 * Creates a node and sets *ino. `target` is a symlink's, or NULL. With `is_open_write`, a regular file is
 * about to be written, so the op starts as an open write and is saved later with its content.
 */
int edit_create(struct oplog *log, const struct dir_entry *entry, uint32_t mode, const char *target,
		bool is_open_write, uint64_t *ino);
int edit_link(struct oplog *log, uint64_t ino, const struct dir_entry *entry);

/* rmdir if `folder` is set; otherwise unlink. */
int edit_remove(struct oplog *log, const struct dir_entry *entry, bool folder);

/* Without `replace`, fails with -EEXIST if `to` exists. */
int edit_rename(struct oplog *log, const struct dir_entry *from, const struct dir_entry *to, bool replace);

/* Swaps what the two names lead to. Both must exist. */
int edit_exchange(struct oplog *log, const struct dir_entry *one, const struct dir_entry *other);

/* The CHANGE_SET_ bits of `flags` say which fields of `attr` to set. CHANGE_TIMES_NOW is allowed too. */
int edit_setattr(struct oplog *log, uint64_t ino, uint8_t flags, const struct attr *attr);

/*
 * Sets or removes an extended attribute. `flags` are those of setxattr. The caller makes sure beforehand that
 * the node's attributes are known (view_xattrs).
 */
int edit_xattr(struct oplog *log, uint64_t ino, const struct xattr *edit, unsigned flags);

/* Call when a program lists a node's extended attributes. See saves.h. */
void edit_note_xattrs_listed(struct oplog *log, uint64_t ino);

/* Call when a file of `size` bytes is opened for reading. A new version of it may be written next. */
void edit_note_reader(struct oplog *log, uint64_t ino, uint64_t size);
