/*
 * Fetches chunks over the network. It asks the source that should be quickest, a surrogate or the pump, and
 * the other too if that one fails or is slow. Concurrent requests for one chunk share a fetch, and urgent
 * fetches go ahead of background ones. It stores nothing; content.c does. What the matcher finds in old
 * chunks is not fetched again. Call everything on the loop's thread.
 */
#pragma once

#include "client-proxy/cache/matcher.h"
#include "client-proxy/metadata/lister.h"
#include "client-proxy/surrogates/pool.h"
#include "common/proto/partial_read.h"

struct fetcher;

/* The outcome of a fetch, valid only during the callback. */
struct fetch_result {
	struct chunk_key key;
	/* -EAGAIN if the file changed meanwhile, -EHOSTUNREACH with no source, or the desktop's error. */
	int error;
	struct chunk chunk;
	uint64_t same_as; /* the serial of a chunk in the disk cache that has the same bytes, or 0 */
	bool unstable;	  /* the file keeps changing, so this is of an unknown version: never cache it */
	bool no_disk;	  /* every requester passed FETCH_NO_DISK */
	bool speculative; /* every requester passed FETCH_SPECULATIVE */
};

typedef void (*fetch_done_fn)(void *context, const struct fetch_result *result);

/*
 * For each chunk that may be cached, `before` runs before the requesters' callbacks, and `after` after
 * them.
 */
struct fetcher_parts {
	struct loop *loop;
	struct db *db;
	struct link *link;
	struct lister *lister;
	struct pool *pool;
	struct volumes *volumes;
	struct matcher *matcher;
	const struct values *values;
	fetch_done_fn before, after;
	void *context;
};

struct fetcher *fetcher_new(const struct fetcher_parts *parts);
/* Call once the link and the pool have stopped, so that what waits for download.rate fails too. */
void fetcher_stop(struct fetcher *fetcher);
void fetcher_free(struct fetcher *fetcher); /* call after the link and the pool have failed their requests */

enum {
	FETCH_URGENT = 1,  /* a reader is waiting */
	FETCH_NO_DISK = 2, /* do not write the chunk to the disk cache */
	FETCH_DIRECT =
		4, /* the file keeps changing, so take one round trip and do not wait for the matcher */
	FETCH_SPECULATIVE = 8, /* only the predictors want it */
};

/* Fetches one chunk. `done` may be NULL, and never runs inside this call. */
void fetcher_get(struct fetcher *fetcher, struct chunk_key key, unsigned flags, fetch_done_fn done,
		 void *context);

/* Whether a source for the chunk is in reach. */
bool fetcher_can_get(struct fetcher *fetcher, struct chunk_key key);

/* Call when the file's content has changed. Its fetches in flight will end with -EAGAIN. */
void fetcher_outdate(struct fetcher *fetcher, uint64_t ino);

/*
 * Asks the pump for part of a chunk, in the background and only once. It needs FEATURE_DELTAS, and the link
 * up. `done` gets the range's bytes, or NULL after any failure, and never runs inside this call.
 */
void fetcher_get_piece(struct fetcher *fetcher, struct chunk_key key, uint64_t version,
		       struct chunk_range range, void (*done)(void *context, const uint8_t *data),
		       void *context);

/* Takes a chunk that was joined from pieces as the result of a speculative fetch, unless a fetch of it is
 * under way. */
void fetcher_put_speculative(struct fetcher *fetcher, struct chunk_key key, GBytes *bytes);

/* Makes the speculative fetches in flight end as if they had FETCH_NO_DISK. */
void fetcher_discard_speculative(struct fetcher *fetcher);

/* How long until the link counts as idle, if nothing but speculative fetches use it; 0 if it does now. */
int64_t fetcher_until_idle(const struct fetcher *fetcher);

/* Bytes requested and not yet received, and plaintext bytes received from `tier` since the mount began. */
uint64_t fetcher_backlog(const struct fetcher *fetcher);
uint64_t fetcher_total(const struct fetcher *fetcher, enum tier tier);
