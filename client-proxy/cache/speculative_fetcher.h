/*
 * Fetches chunks that only the predictors want, without getting in a reader's way. It sends requests only on
 * an idle link, and at the pace of fetch_pacer.h. Where a whole chunk would occupy the link for long, it asks
 * for the chunk in pieces. Only prefetcher.c uses it, on the loop's thread.
 */
#pragma once

#include "client-proxy/cache/content.h"

struct speculative_fetcher;

/* `ready` is called whenever the last request for a chunk has been sent. */
struct speculative_fetcher *speculative_fetcher_new(const struct content_parts *parts,
						    struct fetcher *fetcher, task_fn ready, void *context);
void speculative_fetcher_free(
	struct speculative_fetcher *self); /* once the link is down and the loop is drained */

/* False while the last chunk has requests left to send, or this chunk is on its way already. */
bool speculative_fetcher_can_take(const struct speculative_fetcher *self, struct chunk_key key);

/*
 * Starts to fetch a chunk of `size` bytes, or returns -ENOSPC or -EHOSTUNREACH. `done` never runs inside this
 * call, and gets the errors of struct fetch_result.
 */
int speculative_fetcher_get(struct speculative_fetcher *self, struct chunk_key key, size_t size,
			    void (*done)(void *context, int error), void *context);

/* Keeps the file's chunks that are on their way out of the cache. With `ino` 0, does so for every file. */
void speculative_fetcher_discard(struct speculative_fetcher *self, uint64_t ino);
