/*
 * The disk cache's files: one for each chunk, named by a serial number. Writes and removals normally run
 * on a worker thread; reads block. Call everything on the loop's thread.
 */
#pragma once

#include "common/base/loop.h"

struct chunk_files;

struct chunk_files *chunk_files_new(struct loop *loop, const char *folder);
void chunk_files_free(struct chunk_files *files); /* waits for the writes, and drains the loop */

/* Whether the disk has room for `bytes` more, after the queued writes. */
bool chunk_files_have_room(const struct chunk_files *files, uint64_t bytes);

/*
 * Queues a write, or blocks and writes if the queue is long. A failed write leaves no file, which a later
 * read reports.
 */
void chunk_files_write(struct chunk_files *files, uint64_t serial, GBytes *bytes);

/* Returns a new reference, or NULL if the file is missing or short. It also sees queued writes. */
GBytes *chunk_files_read(struct chunk_files *files, uint64_t serial, size_t size);

/* With `now` it blocks, so that the space is free on return. Use that for a few files, not thousands. */
void chunk_files_remove(struct chunk_files *files, uint64_t serial, bool now);

/* Calls `done` once all writes and removals so far have happened. */
void chunk_files_flush(struct chunk_files *files, task_fn done, void *context);

/* Removes every file for which `wanted` says no. */
void chunk_files_sweep(struct chunk_files *files, bool (*wanted)(void *context, uint64_t serial),
		       void *context);
