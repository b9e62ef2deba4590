/* Reads a file that has unsent changes as view_read does, but goes on past the parts that cannot be had. */
#pragma once

#include "client-proxy/writeback/oplog.h"

/* Borrowed for the length of a call. Bytes that cannot be had are zeroes. */
struct salvaged {
	uint64_t offset;
	const uint8_t *data;
	size_t size;	    /* 0 at the end of the file */
	uint64_t unfetched; /* bytes of the desktop's content that are not cached, and could not be fetched */
	uint64_t lost;	    /* unsent bytes that are gone from the laptop's disk */
};

typedef void (*salvage_fn)(void *context, int error, const struct salvaged *piece);

/* Reads a few MiB from `offset`, or from the end of a hole there. `done` may run inside this call. */
void salvage_read(const struct oplog *log, uint64_t ino, uint64_t offset, salvage_fn done, void *context);

/* How many unsent bytes the file has, but for those whose data file is gone. */
uint64_t salvage_bytes(const struct oplog *log, uint64_t ino);
