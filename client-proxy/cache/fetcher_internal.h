/* What fetcher.c shares with fetch_sources.c and fetch_pieces.c. */
#pragma once

#include "client-proxy/cache/download_queue.h"
#include "client-proxy/cache/fetcher.h"
#include "common/base/observers.h"

struct fetch {
	struct chunk_key key;
	struct fetcher *fetcher;
	unsigned references; /* one for each callback that is yet to come */
	size_t size;
	uint64_t rest; /* from the chunk's start to the file's end */
	struct observers waiters;
	bool urgent, no_disk, speculative, outdated, finished;
	bool at_surrogate, at_pump; /* at_pump includes waiting in the queue, or for the link or a listing */
	bool tried_surrogate;
	bool passed_over;	   /* a surrogate has the chunk, but the pump should be quicker */
	struct timer pump_late;	   /* runs while that is so */
	bool at_matcher, matched;  /* it is waiting for the matcher; it need not wait for it again */
	struct chunk_draft *draft; /* what the laptop has of the chunk, or NULL */
	size_t background_size;	   /* what its request to the pump takes of the window */
	int error, tries;
	uint64_t version; /* as last asked of the pump */
	struct timed_read sent;
	GList queue_link; /* `data` is set while it is in the queue */
	struct queued_download download;
	size_t received;
};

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

struct fetch *fetch_hold(struct fetch *fetch);
void fetch_release(struct fetch *fetch);
void fetch_count_received(struct fetch *fetch, enum tier tier, size_t size);

/* Tells the requesters, unless another source has been quicker. */
void fetch_finish(struct fetch *fetch, struct fetch_result result);

/* Each of these takes over a reference to the struct fetch in `context`. */
void fetch_choose_source(void *context);
void fetch_ask_pump(void *context);
void fetch_finish_from_draft(void *context);

/* Asks the surrogate that was passed over for the pump, if there is one. */
void fetch_fall_back(void *context);
