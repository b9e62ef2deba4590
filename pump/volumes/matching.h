/* Decides which known volume each mount in the mount table is, and so which are away. */
#pragma once

#include "pump/volumes/volume_set.h"

/*
 * Takes the open folder at the export's path for its root, or fails as volume_manager_enter_root does.
 * `mount` is the one that it lies on.
 */
int match_root(struct volume_set *set, const struct mount_entry *mount, int fd, const struct statx *status);

/* Brings every known mount up to date with `table`, which comes from mount_table_read. */
void match_mounts(struct volume_set *set, const GPtrArray *table);

/* Removes the records of subvolumes that have been deleted. */
void match_prune_subvolumes(struct volume_set *set, const GPtrArray *table);
