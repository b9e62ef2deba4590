/* The kernel's file handles, which tell files apart where inode number and birth time do not. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* Both return a hash of the handle of `name` in `folder`, or with "" of `folder` itself; or 0 if it has none.
 */
uint64_t file_handle_hash(int folder, const char *name);

/* From Linux 6.6, an overlay has handles that stay the same when a file is copied up. */
uint64_t overlay_handle_hash(int folder, const char *name, bool *from_lower_layer);
