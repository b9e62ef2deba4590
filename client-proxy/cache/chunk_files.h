/*
 * The disk cache's files. There is a slab for each size of chunk, counted in blocks: a sparse file that is
 * divided into equal slots. So storing a chunk makes no file.
 *
 * A slot that is given up keeps its disk space for a moment, because the next chunk of that size can simply
 * overwrite it. Then it becomes a hole. Call everything on the loop's thread; it blocks on the local disk.
 */
#pragma once

#include "common/base/loop.h"

enum { CACHE_BLOCK = 4096 };

/* Slots are numbered from 1. With slot 0, version 0.1.0 stored the chunk in a file named by its serial. */
struct chunk_place {
	uint64_t serial, size, slot;
};

struct chunk_files;

/*
 * Claim the place of every chunk in the index before anything else. That fails if the slab has no such slot,
 * or if it is taken.
 */
struct chunk_files *chunk_files_new(struct loop *loop, const char *folder);
bool chunk_files_claim(struct chunk_files *files, struct chunk_place place);
void chunk_files_free(struct chunk_files *files);

/* After a crash: frees all slots that are not claimed, and the single files for which `wanted` says no. */
void chunk_files_sweep(struct chunk_files *files, bool (*wanted)(void *context, uint64_t serial),
		       void *context);

/* Whether the disk has room for `bytes` more. It frees what it can before it says no. */
bool chunk_files_have_room(struct chunk_files *files, uint64_t bytes);

/* Stores a chunk, and returns its slot or 0. First it trims to `spare_max`. */
uint64_t chunk_files_write(struct chunk_files *files, GBytes *bytes, uint64_t spare_max);

/* Returns a new reference, or NULL if the file is missing or short. */
GBytes *chunk_files_read(struct chunk_files *files, struct chunk_place place);

void chunk_files_remove(struct chunk_files *files, struct chunk_place place);

/* Frees disk space at once, until the slots that were given up hold at most `spare_max` bytes. */
void chunk_files_trim(struct chunk_files *files, uint64_t spare_max);

/* Calls `done`, never inside this call, once they hold none. */
void chunk_files_flush(struct chunk_files *files, task_fn done, void *context);
