/*
 * Reads chunks from one surrogate.
 *
 * It groups blobs into HTTP requests, and verifies and decrypts each one with blob_open, on a worker if it is
 * large. If the surrogate is slow, it tells the callers to ask the pump too. It reports faults to
 * surrogate.h. Call it on the event loop; it never waits for the network.
 */
#pragma once

#include "client-proxy/surrogates/pool.h"
#include "client-proxy/surrogates/surrogate.h"
#include "client-proxy/surrogates/tickets.h"

struct downloader;

struct downloader_parts {
	struct loop *loop;
	struct workers *workers;
	const struct link *link;
	struct surrogate *surrogate;
	void (*missing)(void *context, const struct chunk_ref *ref); /* the surrogate lacks this blob */
	void *context;
};

struct downloader *downloader_new(const struct downloader_parts *parts);

/* Fails the fetches in flight. A blob that a worker is decrypting is still delivered, when that ends. */
void downloader_free(struct downloader *downloader);

/* Like pool_fetch. `ref` is copied, and must be under the surrogate's current lease. */
void downloader_fetch(struct downloader *downloader, const struct chunk_ref *ref, bool urgent,
		      const struct fetch_events *events, void *context);

/* Fails the fetches in flight if the surrogate has stopped serving or its lease has changed. */
void downloader_review(struct downloader *downloader);
