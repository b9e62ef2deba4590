/*
 * The blob store under --dir. Each registration has a folder "stagefs-v1-ID". In it, each blob is a file
 * named by its hash, or a temporary file "part-SERIAL" while it arrives. An adopted blob is a hard link, so
 * the file system counts its holders. Files with other names are never touched. There is no index, so
 * memory does not grow with the number of blobs.
 *
 * Blobs are not synced, so a power cut may damage one. See DISK_VERIFY.
 *
 * The operator may delete any of these files at any time. Functions are safe from any thread, block on the
 * disk, and return 0 or a negative errno unless they say otherwise. `id` has SURROGATE_ID_SIZE bytes, and
 * `hash` BLOB_HASH_SIZE. disk_scan.h has the functions that read whole folders.
 */
#pragma once

#include "common/proto/surrogate_api.h"

struct disk;

/* Bytes are as surrogate_charge counts them. */
struct disk_usage {
	uint64_t bytes, blobs;
	uint64_t shared; /* the part of `bytes` that takes no space, because another link to it is counted */
};

void disk_usage_add(struct disk_usage *sum, struct disk_usage more);

/* Makes and locks the folder. */
int disk_open(const char *path, struct disk **disk, char **why);
void disk_close(struct disk *disk);

/* The open folder. The descriptor stays valid until disk_close. */
int disk_folder(struct disk *disk);

/* Free bytes, less a margin for the rest of the machine. */
uint64_t disk_room(struct disk *disk);

enum disk_flags {
	/* Use only the kernel's caches, and return -EAGAIN rather than wait for the disk. */
	DISK_NOWAIT = 1,
	/*
	 * Check the blob against its hash, unless that was done lately. A damaged blob is deleted, and the
	 * result is -EUCLEAN.
	 */
	DISK_VERIFY = 2,
};

/* Returns the blob's size, or -ENOENT if it is not there. */
ssize_t disk_find_blob(struct disk *disk, const uint8_t *id, const uint8_t *hash, unsigned flags);

/* Like disk_find_blob, and on success sets *data to the blob; g_free it. */
ssize_t disk_load_blob(struct disk *disk, const uint8_t *id, const uint8_t *hash, unsigned flags,
		       uint8_t **data);

/* These two read a blob in pieces, and do not verify it. The first returns a descriptor. */
int disk_open_blob(struct disk *disk, const uint8_t *id, const uint8_t *hash, unsigned flags, uint32_t *size);
int disk_read(struct disk *disk, int fd, void *into, size_t size, size_t offset, unsigned flags);

/* Returns the first of `count` consecutive serial numbers for temporary files. */
uint64_t disk_new_serials(struct disk *disk, uint32_t count);

/* Returns a descriptor. */
int disk_create_temporary(struct disk *disk, const uint8_t *id, uint64_t serial);

/* Renames a temporary file to its blob's hash. */
int disk_publish(struct disk *disk, const uint8_t *id, uint64_t serial, const uint8_t *hash);
void disk_remove_temporary(struct disk *disk, const uint8_t *id, uint64_t serial);

/*
 * Give `id` a blob of the registration `from`, as a hard link or as a copy. -ENOENT means that `from` no
 * longer has it, and -EOPNOTSUPP that the file system cannot make the link.
 */
int disk_link_blob(struct disk *disk, const uint8_t *from, const uint8_t *id, const uint8_t *hash);
int disk_copy_blob(struct disk *disk, const uint8_t *from, const uint8_t *id, const uint8_t *hash);

/* Deletes a blob if it is there, and adds it to *removed. */
void disk_remove_blob(struct disk *disk, const uint8_t *id, const uint8_t *hash, struct disk_usage *removed);

/*
 * The ctime of the registration's folder, which changes when a file is added or removed. 0 if it is
 * missing.
 */
int64_t disk_stamp(struct disk *disk, const uint8_t *id);
