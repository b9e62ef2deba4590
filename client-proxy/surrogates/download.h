/* The blobs that downloader.c has been asked for, and how several of them share one reply. */
#pragma once

#include "client-proxy/surrogates/downloader.h"

struct download {
	GList link;
	struct downloader *downloader; /* NULL if it was freed while a worker had the blob */
	struct chunk_ref ref;
	const struct fetch_events *events;
	void *context;
	bool urgent, raced;
	int error; /* why there is no blob */
	GBytes *blob, *plain;
};

/*
 * For a multi-get: gives their blobs to the downloads in `taken` whose records have fully arrived, and moves
 * them. It goes on from *parsed. Returns false if a record is the wrong one.
 */
bool download_take_records(GQueue *taken, const uint8_t *body, size_t size, size_t *parsed, GQueue *arrived);

/* The bytes of a pack from `start` up to `end`. */
struct pack_range {
	uint64_t pack;
	uint32_t start, end;
};

/*
 * Moves the first download in `waiting` to `taken`, with those whose blobs lie next to its own in the same
 * pack. They end up in the order of their places. Returns the range that covers them.
 */
struct pack_range pack_range_take(GQueue *waiting, GQueue *taken);

/* Gives a blob to each download in `taken` that lies within the range's first `size` bytes, and moves it. */
void pack_range_deliver(const struct pack_range *range, const uint8_t *bytes, size_t size, GQueue *taken,
			GQueue *arrived);
