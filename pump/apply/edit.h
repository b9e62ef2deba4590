/* Puts a change's data, mode and times into a file. Each step can be done twice with the same outcome. */
#pragma once

#include "pump/apply/apply_context.h"

/* Large data is written with the names lock let go. */
bool edit_is_large(const struct change *change);

/* Cuts the file to `keep`, writes the data, and sets the size, the mode and the times. */
int edit_write(struct apply_context *apply, int fd, const struct attr *before, bool local);

/* Takes a descriptor that edit_write has used. A network file system may report a failed write only now. */
int edit_close(struct apply_context *apply, int fd, const struct mounted_volume *volume);

/* Rewrites the file that was found at `spot`, in place. */
int edit_store(struct apply_context *apply, struct change_entry *entry);

/* False for a symlink on a volume where setting its times would set those of its target. */
bool edit_can_set_attributes(const struct mounted_volume *volume, mode_t mode);

/* Sets mode and times through `fd`, which may be O_PATH. `before` is NULL for something new. */
int edit_set_attributes(const struct change *change, int fd, const struct attr *before);

/*
 * True if the file at `spot` may be this change part way: its size is one that the writing passes through,
 * and where the change brings data past `keep` there is that data, or zeroes.
 */
bool edit_may_be_half_written(const struct apply_context *apply, const struct change_entry *entry);
