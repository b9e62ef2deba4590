/*
 * Writes a change's data, mode and times into a file. Every step is idempotent, so recovery can repeat it.
 * The functions block on the disk.
 */
#pragma once

#include "pump/apply/apply_context.h"

/* Whether the change has so much data, or such large holes, that it is written without the tracker lock. */
bool edit_is_large(const struct change *change);

/*
 * Truncates the file to the change's `keep`, punches its holes, writes the data, and sets the size, mode and
 * times. `before` is NULL for a new file.
 */
int edit_write(struct apply_context *apply, int fd, const struct attr *before, bool local);

/* Closes a descriptor after edit_write. A network file system may report a failed write only now. */
int edit_close(struct apply_context *apply, int fd, const struct mounted_volume *volume);

/* Rewrites the file found at `entry` in place, after reserving the space. Needs the tracker lock. */
int edit_store(struct apply_context *apply, struct change_entry *entry);

/* False for a symlink on a volume where setting its times would set those of its target. */
bool edit_can_set_attributes(const struct mounted_volume *volume, mode_t mode);

/* Sets mode and times through `fd`, which may be O_PATH. `before` is NULL for something new. */
int edit_set_attributes(const struct change *change, int fd, const struct attr *before);

/*
 * For recovery: true if the file at `entry` could be this change, partly written. Its size must be one that
 * the writing passes through. Where the change writes past `keep`, the file must hold that data or zeroes.
 */
bool edit_may_be_half_written(const struct apply_context *apply, const struct change_entry *entry);
