/*
 * The blob store's operations on whole folders. They may take minutes, so those that have a `stop` return
 * early once it is set. Otherwise they follow the rules in disk.h.
 */
#pragma once

#include <stdatomic.h>

#include "surrogate/store/disk.h"

/* Walks a registration's blobs. A folder that is missing has none. */
struct disk_scan;
int disk_scan_open(struct disk *disk, const uint8_t *id, struct disk_scan **scan);
bool disk_scan_next(struct disk_scan *scan, uint8_t *hash);
void disk_scan_free(struct disk_scan *scan);

/* Returns the ids of all registrations that have a folder, end to end. */
GByteArray *disk_registrations(struct disk *disk);

/*
 * Counts a registration's blobs. A blob with N links counts as shared but for one Nth. On the way it
 * verifies the blobs modified at or after the wall time `verify_since`, and deletes those that are damaged
 * and the temporary files of earlier runs.
 */
int disk_count(struct disk *disk, const uint8_t *id, int64_t verify_since, const atomic_bool *stop,
	       struct disk_usage *usage);

/*
 * Removes blobs until they add up to `bytes`, but at most a few thousand in one call. The newest go first,
 * and shared ones last. Returns what it removed.
 */
struct disk_usage disk_remove_newest(struct disk *disk, const uint8_t *id, uint64_t bytes,
				     const atomic_bool *stop);

/* Removes a registration's folder, and returns the blobs that were in it. */
struct disk_usage disk_remove_all(struct disk *disk, const uint8_t *id, const atomic_bool *stop);

/* Removes every registration's folder. */
void disk_wipe(struct disk *disk);
