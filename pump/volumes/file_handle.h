/*
 * Hashes of the kernel's file handles (name_to_handle_at). They go into a file's id where its inode number
 * and birth time are not enough to identify it. Both functions may block on the disk.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* Hashes the handle of `name` in `folder`, or with "" of `folder` itself. Returns 0 if it has no handle. */
uint64_t file_handle_hash(int folder, const char *name);

/*
 * The same on overlayfs, which from Linux 6.6 has handles that stay the same when a file is copied up. Also
 * reports whether the handle belongs to a lower layer.
 */
uint64_t overlay_handle_hash(int folder, const char *name, bool *from_lower_layer);
