/* The files that hold cached chunks, each named by a serial number, written behind the loop's back. */
#pragma once

#include "common/base/loop.h"

struct chunk_files;

struct chunk_files *chunk_files_new(struct loop *loop, const char *folder);
void chunk_files_free(struct chunk_files *files); /* waits for the writes, and drains the loop */

bool chunk_files_have_room(const struct chunk_files *files, uint64_t bytes);

/* A write that fails leaves no file, which a later read reports. */
void chunk_files_write(struct chunk_files *files, uint64_t serial, GBytes *bytes);

/* NULL if the file is missing or short. */
GBytes *chunk_files_read(struct chunk_files *files, uint64_t serial, size_t size);

/* With `now` the space is free on return; that is for a few files, not for thousands. */
void chunk_files_remove(struct chunk_files *files, uint64_t serial, bool now);

/* Calls `done` once all writes and removals so far have happened. */
void chunk_files_flush(struct chunk_files *files, task_fn done, void *context);

/* Removes every file for which `wanted` says no. */
void chunk_files_sweep(struct chunk_files *files, bool (*wanted)(void *context, uint64_t serial),
		       void *context);
