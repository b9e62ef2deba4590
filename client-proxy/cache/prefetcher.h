/* Brings whole files into the cache in the background: pinned ones, and those that were missed offline. */
#pragma once

#include "client-proxy/cache/content.h"

struct filler;

struct filler *filler_new(const struct content_parts *parts, struct supplier *supplier);
void filler_free(struct filler *filler);

/* `done` may be NULL, and never runs inside this call. */
void filler_add(struct filler *filler, uint64_t ino, void (*done)(void *context, int error), void *context);

/* Starts again on a file whose content has changed. */
void filler_outdate(struct filler *filler, uint64_t ino);

/* Remembers a miss, across mounts, until the link returns. */
void filler_note_miss(struct filler *filler, struct chunk_key key);
