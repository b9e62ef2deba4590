/* Finds out by trying what a FUSE, SMB or FAT file system can hold, since its type does not say. */
#pragma once

#include "common/proto/volume_info.h"

/* Names that start with this are the pump's own, and hidden. */
#define TEMPORARY_PREFIX ".stagefs-incoming-"

/*
 * Works in a temporary folder inside the open `folder`, and leaves no trace. Sets the flags, modes and time
 * step in *found. Fails if it cannot write there.
 */
int probe_volume(int folder, struct volume_traits *found);
