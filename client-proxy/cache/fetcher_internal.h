/* What fetcher.c shares with fetch_pieces.c. */
#pragma once

#include "client-proxy/cache/download_queue.h"
#include "client-proxy/cache/fetcher.h"

struct fetcher {
	struct fetcher_parts parts;
	GHashTable *fetches;
	GQueue queue;		/* for the pump, urgent ones first */
	unsigned reads, needed; /* the latter are the fetches that are not speculative */
	struct download_queue downloads;
	/* Background bytes in flight, and their limit. The rest stay queued, so urgent reads can pass. */
	uint64_t background_bytes, window;
	uint64_t backlog, totals[TIERS];
};

/* Starts a MSG_READ, and counts it in `reads`. Give it to link_send on LANE_URGENT, whatever its flags. */
GByteArray *fetcher_start_read(struct fetcher *fetcher, struct chunk_key key, const struct attr *attr,
			       uint8_t flags, reply_fn reply, void *context);

/* Sends the pump as many queued reads as there is room for. */
void fetcher_serve_queue(struct fetcher *fetcher);
