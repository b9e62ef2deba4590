/*
 * Refuses at the call what the desktop is known to refuse later: by the volume's traits, and by what the
 * pump's user may do. Each function returns 0, or the negative errno that the desktop would give.
 */
#pragma once

#include "client-proxy/writeback/oplog.h"

/* A new node of `mode`'s type at `spot`, where nothing is. `target` is a symlink's, or NULL. */
int desktop_allows_create(const struct oplog *log, const struct dir_entry *entry, uint32_t mode,
			  const char *target);

int desktop_allows_link(const struct oplog *log, uint64_t ino, const struct dir_entry *entry);
int desktop_allows_remove(const struct oplog *log, const struct dir_entry *entry, uint64_t ino);

/* `victim` may be 0. */
int desktop_allows_rename(const struct oplog *log, const struct dir_entry *from, uint64_t ino,
			  const struct dir_entry *to, uint64_t victim);

/* Opening a file for writing, or truncating it by name. */
int desktop_allows_write(const struct oplog *log, uint64_t ino);
int desktop_allows_size(const struct oplog *log, uint64_t ino, uint64_t size);

/* *flags are CHANGE_ flags. It takes out a change of mode that would do nothing on the desktop. */
int desktop_allows_setattr(const struct oplog *log, uint64_t ino, uint8_t *flags, uint32_t mode);

/* The mode that a node will have if it is made in `folder` with `mode`. */
uint32_t desktop_mode_for_new(const struct oplog *log, uint64_t folder, uint32_t mode);
