/* The chunks that were fetched or read last, in memory: what read-ahead has brought waits here. */
#pragma once

#include <glib.h>

#include "client-proxy/cache/chunk.h"

struct ram;

struct ram *ram_new(uint64_t limit);
void ram_free(struct ram *ram);

/* Takes a reference of its own. */
void ram_put(struct ram *ram, struct chunk_key key, const struct chunk *chunk);

/* NULL, or a chunk that is good until the next ram_put, ram_cool or ram_drop. */
struct chunk *ram_get(struct ram *ram, struct chunk_key key);

/* The chunk has been read to its end, so it is kept only briefly. */
void ram_cool(struct ram *ram, struct chunk_key key);

/* Drops every chunk of `ino`, or with 0 of every file. */
void ram_drop(struct ram *ram, uint64_t ino);
