/*
 * Matches the mounts in the kernel's mount table to the known volumes. A mount that matches none becomes a
 * new volume, and a volume that no mount matches is away. All functions may block on the disk.
 */
#pragma once

#include "pump/volumes/volume_set.h"

/*
 * Accepts the open folder at the export's path as the export's root, or fails as volume_manager_enter_root
 * does. `mount` is the mount that holds the folder.
 */
int match_root(struct volume_set *set, const struct mount_entry *mount, int fd, const struct statx *status);

/* Brings every known mount up to date with `table`, which comes from mount_table_read. */
void match_mounts(struct volume_set *set, const GPtrArray *table);

/* Removes the records of subvolumes that have been deleted. */
void match_prune_subvolumes(struct volume_set *set, const GPtrArray *table);
