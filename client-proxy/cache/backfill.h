/*
 * Copies the chunks of a large write into the cache, a few in each turn of the event loop, so that the mount
 * does not stall. That saves fetching them back, and lets the laptop seal them for a surrogate.
 *
 * A chunk that waits here is read from the write's data file. It belongs to the file's current content like
 * any cached chunk, so content.c drops it whenever it drops those. Nothing is kept across an unmount.
 */
#pragma once

#include "client-proxy/cache/chunk.h"
#include "client-proxy/link/link.h"
#include "common/base/ranges.h"

struct backfill;

/* `store` gets each chunk in its turn. */
typedef void (*backfill_store_fn)(void *context, struct chunk_key key, GBytes *bytes);
struct backfill *backfill_new(struct loop *loop, struct link *link, backfill_store_fn store, void *context);
void backfill_free(struct backfill *backfill);

/*
 * Queues `chunks`, a set of indexes as in ranges.h, which the file at `path` holds whole at their own
 * offsets. That file may be deleted afterwards. If it cannot be opened, or too many wait, nothing is queued.
 */
void backfill_add(struct backfill *backfill, uint64_t ino, const char *path, const GArray *chunks);

bool backfill_has(const struct backfill *backfill, struct chunk_key key);

/* The chunk if it is queued, else NULL. The caller unrefs it. */
GBytes *backfill_get(const struct backfill *backfill, struct chunk_key key);

/* Drops the file's chunks from `first` up to but not including `end`. With `ino` 0, those of every file. */
void backfill_drop(struct backfill *backfill, uint64_t ino, uint64_t first, uint64_t end);
