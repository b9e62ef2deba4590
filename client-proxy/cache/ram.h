/*
 * A small chunk cache in memory, in front of the disk cache. Chunks from read-ahead wait here for their
 * reader. Chunks that have been read get only a small share of the limit, so they cannot push out unread
 * ones. Not thread-safe.
 */
#pragma once

#include <glib.h>

#include "client-proxy/cache/chunk.h"

struct ram;

/* `limit` is in bytes. */
struct ram *ram_new(uint64_t limit);
void ram_free(struct ram *ram);

/* Stores the chunk with a new reference to its bytes, and evicts the oldest unread chunks if needed. */
void ram_put(struct ram *ram, struct chunk_key key, const struct chunk *chunk);

/* NULL, or a chunk that is good until the next ram_put, ram_mark_consumed or ram_drop. */
struct chunk *ram_get(struct ram *ram, struct chunk_key key);

/* Call when the chunk has been read to its end. It is then kept only briefly. */
void ram_mark_consumed(struct ram *ram, struct chunk_key key);

/* Drops every chunk of `ino`, or with 0 of every file. */
void ram_drop(struct ram *ram, uint64_t ino);
