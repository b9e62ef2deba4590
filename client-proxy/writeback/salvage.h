/*
 * Reads as much as can be recovered of a file with unsent changes, so that `stagefs discard` can save a copy
 * first. Where view_read would fail because data is unreachable or lost, this returns zeroes and counts them.
 */
#pragma once

#include "client-proxy/writeback/oplog.h"

/* One piece of the file, valid only during the callback. Missing bytes are zeroes. */
struct salvaged {
	uint64_t offset;
	const uint8_t *data;
	size_t size;	    /* 0 at the end of the file */
	uint64_t unfetched; /* bytes of the desktop's content that are not cached, and could not be fetched */
	uint64_t lost;	    /* unsent bytes that are gone from the laptop's disk */
};

typedef void (*salvage_fn)(void *context, int error, const struct salvaged *piece);

/*
 * Reads a few MiB from `offset`, skipping a hole there. It may fetch data, or call `done` before it returns.
 */
void salvage_read(const struct oplog *log, uint64_t ino, uint64_t offset, salvage_fn done, void *context);

/* Returns how many unsent bytes the file has, not counting those whose data file is gone. */
uint64_t salvage_bytes(const struct oplog *log, uint64_t ino);
