/*
 * Tests what a FUSE, SMB or FAT file system supports (links, modes, case, timestamp precision) by trying each
 * on scratch files. The file system's type does not tell.
 */
#pragma once

#include "common/proto/volume_info.h"

/* Names that start with this are the pump's temporary files, and are hidden from clients. */
#define TEMPORARY_PREFIX ".stagefs-incoming-"

/*
 * Works in a temporary folder inside the open `folder`, and removes it afterwards. Sets the flags, modes and
 * time step in *found. Blocks, and fails if it cannot write there.
 */
int probe_volume(int folder, struct volume_traits *found);
