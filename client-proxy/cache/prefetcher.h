/* Brings whole files into the cache in the background: pinned ones, and those that were missed offline. */
#pragma once

#include "client-proxy/cache/content.h"

struct prefetcher;

struct prefetcher *prefetcher_new(const struct content_parts *parts, struct fetcher *fetcher);
void prefetcher_free(struct prefetcher *prefetcher);

/* `done` may be NULL, and never runs inside this call. */
void prefetcher_add(struct prefetcher *prefetcher, uint64_t ino, void (*done)(void *context, int error),
		    void *context);

/* Starts again on a file whose content has changed. */
void prefetcher_outdate(struct prefetcher *prefetcher, uint64_t ino);

/* Remembers a miss, across mounts, until the link returns. */
void prefetcher_note_miss(struct prefetcher *prefetcher, struct chunk_key key);
