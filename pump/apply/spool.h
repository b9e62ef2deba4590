/*
 * The data of changes, from MSG_CHANGE_DATA until the change is durable: in memory while it is small, and
 * otherwise in a file that a later connection can go on with. Belongs to one thread.
 *
 * Either way it is a run of records: u64 file offset, bytes.
 */
#pragma once

#include "common/base/wire.h"

struct payload {
	uint64_t change;
	uint64_t size;	     /* data bytes received */
	uint64_t end;	     /* of the furthest range */
	int error;	     /* why it is not whole: -ENODATA if a part never came */
	GByteArray *records; /* NULL if they are in the file */
	int folder, fd;	     /* `folder` is borrowed */
	uint64_t file_size;
};

/* A payload of these records, or with NULL of the file that was left for `change`. */
struct payload *payload_restore(int folder, uint64_t change, const uint8_t *records, size_t size);
void payload_free(struct payload *payload);    /* leaves its file */
void payload_discard(struct payload *payload); /* deletes it too */

int payload_sync(const struct payload *payload);

/* Calls `visit` for each range, in the order sent, until it fails. `payload` may be NULL. */
typedef int (*range_fn)(void *context, uint64_t offset, const uint8_t *data, size_t size);
int payload_each(const struct payload *payload, range_fn visit, void *context);

/* The payloads whose change has not come yet. */
struct spool;

/* Deletes all files left in `folder`, except those of the `needed` changes and with `resume` the newest. */
struct spool *spool_open(int folder, bool resume, const GArray *needed);
void spool_close(struct spool *spool);

/* The one that can be resumed, or NULL. */
const struct payload *spool_newest(const struct spool *spool);

void spool_add(struct spool *spool, uint64_t change, uint64_t sent_before, uint64_t offset,
	       const uint8_t *data, size_t size);

/* Hands over the change's payload, or returns NULL. */
struct payload *spool_take(struct spool *spool, uint64_t change);
