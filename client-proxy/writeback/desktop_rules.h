/*
 * Predicts which changes the desktop would refuse, so that the system call fails now instead of leaving an op
 * that can never be applied. It goes by the traits of the volume (read-only, DOS names and so on) and by the
 * permissions of the pump's user, and does not ask the pump.
 *
 * Each desktop_allows_ function returns 0, or the negative errno that the desktop would give.
 */
#pragma once

#include "client-proxy/writeback/oplog.h"

/* Creating a node of `mode`'s type at the unused name `entry`. `target` is a symlink's, or NULL. */
int desktop_allows_create(const struct oplog *log, const struct dir_entry *entry, uint32_t mode,
			  const char *target);

int desktop_allows_link(const struct oplog *log, uint64_t ino, const struct dir_entry *entry);
int desktop_allows_remove(const struct oplog *log, const struct dir_entry *entry, uint64_t ino);

/* Renaming `ino`. `victim` is the node that it replaces, or 0. */
int desktop_allows_rename(const struct oplog *log, const struct dir_entry *from, uint64_t ino,
			  const struct dir_entry *to, uint64_t victim);

/* Exchanging `ino` at `from` with `other` at `to`. */
int desktop_allows_exchange(const struct oplog *log, const struct dir_entry *from, uint64_t ino,
			    const struct dir_entry *to, uint64_t other);

/* Whether the pump excludes `path`, which is a name in `folder`. */
bool desktop_excludes(const struct oplog *log, uint64_t folder, const char *path);

/* Opening a file for writing, or truncating it by name. */
int desktop_allows_write(const struct oplog *log, uint64_t ino);

/* Growing a file to `size`. */
int desktop_allows_size(const struct oplog *log, uint64_t ino, uint64_t size);

/*
 * Setting attributes. *flags are CHANGE_ flags; CHANGE_SET_MODE is cleared if the chmod would have no effect
 * on the desktop.
 */
int desktop_allows_setattr(const struct oplog *log, uint64_t ino, uint8_t *flags, uint32_t mode);

/* Whether the node's volume, and the pump, have extended attributes. */
bool desktop_has_xattrs(const struct oplog *log, uint64_t ino);

/* Setting or removing an extended attribute. */
int desktop_allows_xattr_edit(const struct oplog *log, uint64_t ino);

/* The room for a node's extended attributes, as xattrs_room counts. */
size_t desktop_xattr_room(const struct oplog *log, uint64_t ino);

/* The mode that a node will have if it is made in `folder` with `mode`. */
uint32_t desktop_mode_for_new(const struct oplog *log, uint64_t folder, uint32_t mode);
