/*
 * Buffers the data of changes, from MSG_CHANGE_DATA until the change is durable. One change's data is a
 * payload. A small one is kept in memory. A large one goes into a file in the device's folder, which a later
 * connection can resume. Either way it is a sequence of records: u64 file offset, bytes.
 *
 * Belongs to the applier's thread, and blocks on the disk.
 */
#pragma once

#include <errno.h>

#include "common/base/wire.h"

/* The error of a payload whose MSG_CHANGE_COPY failed. No file system returns it. */
enum { BASE_DIFFERS = -ENOANO };

struct payload {
	uint64_t change;
	uint64_t size;	     /* data bytes received */
	uint64_t end;	     /* of the furthest range */
	int error;	     /* why it is not whole: -ENODATA if a part never came */
	GByteArray *records; /* NULL if they are in the file */
	int folder, fd;	     /* `folder` is borrowed */
	uint64_t file_size;
};

/* Rebuilds a payload from `records`, or with NULL from the spool file of `change`. */
struct payload *payload_restore(int folder, uint64_t change, const uint8_t *records, size_t size);
void payload_free(struct payload *payload);    /* leaves its file */
void payload_discard(struct payload *payload); /* deletes it too */

int payload_sync(const struct payload *payload);

/* Calls `visit` for each range, in the order sent, until it fails. `payload` may be NULL. */
typedef int (*range_fn)(void *context, uint64_t offset, const uint8_t *data, size_t size);
int payload_each(const struct payload *payload, range_fn visit, void *context);

/* The payloads whose MSG_CHANGE has not arrived yet. */
struct spool;

/*
 * Deletes the spool files in `folder`, except those of the `needed` changes and, with `resume`, the newest.
 */
struct spool *spool_open(int folder, bool resume, const GArray *needed);
void spool_close(struct spool *spool);

/* The payload that a client can resume, or NULL. */
const struct payload *spool_newest(const struct spool *spool);

/*
 * Appends a range to the change's payload. A `sent_before` of 0 starts the payload again. A gap or a failed
 * write is recorded in payload.error.
 */
void spool_add(struct spool *spool, uint64_t change, uint64_t sent_before, uint64_t offset,
	       const uint8_t *data, size_t size);

/* Records that a range could not be had. The payload takes no more data until it is started again. */
void spool_fail(struct spool *spool, uint64_t change, int error);

/* Removes the change's payload from the spool and returns it, or NULL. The caller owns it. */
struct payload *spool_take(struct spool *spool, uint64_t change);
