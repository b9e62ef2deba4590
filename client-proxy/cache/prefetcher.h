/*
 * Fetches whole files into the disk cache in the background: pinned files, files that could not be read
 * while offline, and on an idle link those that the predictors expect. Only content.c uses it, on the loop's
 * thread. readahead.h is what fetches ahead of a reader.
 */
#pragma once

#include "client-proxy/cache/backfill.h"
#include "client-proxy/cache/content.h"

struct prefetcher;

struct prefetcher *prefetcher_new(const struct content_parts *parts, struct fetcher *fetcher,
				  struct holes *holes, const struct backfill *backfill);

/* Ends unfinished prefetches with -EHOSTUNREACH. */
void prefetcher_free(struct prefetcher *prefetcher);

/*
 * Queues a file. `done` may be NULL, and never runs inside this call. It gets -ENOSPC if the file did not
 * fit.
 */
void prefetcher_add(struct prefetcher *prefetcher, uint64_t ino, void (*done)(void *context, int error),
		    void *context);

/* See content_speculate and content_cancel_speculation. */
void prefetcher_speculate(struct prefetcher *prefetcher, uint64_t ino, void (*done)(void *context, int error),
			  void *context);
void prefetcher_cancel_speculation(struct prefetcher *prefetcher, bool discard);

/* Call when a file's content has changed. Restarts its prefetch, or ends one that is speculative. */
void prefetcher_outdate(struct prefetcher *prefetcher, uint64_t ino);

/* Records a chunk that could not be read offline, to fetch when the link returns. Survives a remount. */
void prefetcher_note_miss(struct prefetcher *prefetcher, struct chunk_key key);
