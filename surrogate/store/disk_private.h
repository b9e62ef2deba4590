/* What disk.c shares with disk_scan.c. */
#pragma once

#include <stdatomic.h>
#include <sys/stat.h>

#include "surrogate/store/disk.h"

#define FOLDER_PREFIX "stagefs-v1-"
#define PART_PREFIX "part-"

/* A path relative to --dir, in a struct so that it can be returned by value. */
struct blob_path {
	char text[sizeof FOLDER_PREFIX + 2 * SURROGATE_ID_SIZE + 1 + 2 * BLOB_HASH_SIZE];
};

struct blob_path disk_folder_path(const uint8_t *id);
bool disk_is_blob(const struct stat *status);

/* Whether disk_new_serials gave out this number, as opposed to an earlier run of the program. */
bool disk_is_own_serial(struct disk *disk, uint64_t serial);
