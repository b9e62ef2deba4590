/*
 * The blob store under --dir. Each registration has a folder "stagefs-v1-ID". In it, each blob is a file
 * named by its hash, or a temporary file "part-SERIAL" while it arrives. Files with other names are never
 * touched. There is no index, so memory does not grow with the number of blobs.
 *
 * The operator may delete any of these files at any time. Functions block on the disk, and return 0 or a
 * negative errno unless they say otherwise. `id` has SURROGATE_ID_SIZE bytes, and `hash` BLOB_HASH_SIZE.
 */
#pragma once

#include "common/proto/surrogate_api.h"

struct disk;

struct disk_usage {
	uint64_t bytes, blobs; /* bytes as surrogate_charge counts them */
};

/* Makes and locks the folder, and removes what an earlier run left. Closing removes this run's. */
int disk_open(const char *path, struct disk **disk, char **why);
void disk_close(struct disk *disk);

/* Free bytes, less a margin for the rest of the machine. */
uint64_t disk_room(struct disk *disk);

/* These two return a descriptor. */
int disk_open_blob(struct disk *disk, const uint8_t *id, const uint8_t *hash, uint32_t *size);
int disk_create_temporary(struct disk *disk, const uint8_t *id, uint64_t serial);

/* The blob's size, or 0 if it is not there. */
uint32_t disk_blob_size(struct disk *disk, const uint8_t *id, const uint8_t *hash);

/* Renames a temporary file to its blob's hash. */
int disk_publish(struct disk *disk, const uint8_t *id, uint64_t serial, const uint8_t *hash);
void disk_remove_temporary(struct disk *disk, const uint8_t *id, uint64_t serial);
int disk_remove_blob(struct disk *disk, const uint8_t *id, const uint8_t *hash);

/* Removes a registration's folder, which may take long. Only this function is safe from another thread. */
void disk_remove_all(struct disk *disk, const uint8_t *id);

/*
 * The ctime of the registration's folder, which changes when a file is added or removed. 0 if it is
 * missing.
 */
int64_t disk_stamp(struct disk *disk, const uint8_t *id);

/*
 * These two read the whole folder. disk_remove_newest removes the newest blobs until `bytes` are freed,
 * but at most a few thousand in one call. It returns what it removed.
 */
int disk_count(struct disk *disk, const uint8_t *id, struct disk_usage *usage);
struct disk_usage disk_remove_newest(struct disk *disk, const uint8_t *id, uint64_t bytes);

/* Walks a registration's blobs. A folder that is missing has none. */
struct disk_scan;
int disk_scan_open(struct disk *disk, const uint8_t *id, struct disk_scan **scan);
bool disk_scan_next(struct disk_scan *scan, uint8_t *hash);
void disk_scan_free(struct disk_scan *scan);
