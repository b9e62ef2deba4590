/* Brings chunks from a surrogate or from the pump. Equal requests under way are merged. */
#pragma once

#include "client-proxy/cache/chunk.h"
#include "client-proxy/metadata/lister.h"
#include "client-proxy/surrogates/pool.h"

struct fetcher;

/* Borrowed for the length of a call. */
struct chunk_arrival {
	struct chunk_key key;
	/* -EAGAIN: the file changed meanwhile. -EHOSTUNREACH: no source can be reached. Or the desktop's. */
	int error;
	struct chunk chunk;
	bool fleeting; /* of a file that changes faster than news travels: for one reader, and never to be
			  kept */
	bool passing;  /* nobody who asked wants it on disk */
};

typedef void (*arrival_fn)(void *context, const struct chunk_arrival *arrival);

/* `before` and `after` see every chunk that may be kept, on either side of those who asked for it. */
struct fetcher_parts {
	struct loop *loop;
	struct db *db;
	struct link *link;
	struct lister *lister;
	struct pool *pool;
	struct volumes *volumes;
	arrival_fn before, after;
	void *context;
};

struct fetcher *fetcher_new(const struct fetcher_parts *parts);
void fetcher_free(struct fetcher *fetcher); /* after link and pool have failed what was under way */

enum { FETCH_URGENT = 1, FETCH_PASSING = 2 };

/* `done` may be NULL, and never runs inside this call. */
void fetcher_get(struct fetcher *fetcher, struct chunk_key key, unsigned flags, arrival_fn done,
		 void *context);

/* Whether a source for the chunk is in reach. */
bool fetcher_can_get(struct fetcher *fetcher, struct chunk_key key);

/* The file's content has changed: what is under way for it will end in -EAGAIN. */
void fetcher_outdate(struct fetcher *fetcher, uint64_t ino);

/* Bytes under way, and plaintext bytes that have come from `tier` since the mount began. */
uint64_t fetcher_backlog(const struct fetcher *fetcher);
uint64_t fetcher_total(const struct fetcher *fetcher, enum tier tier);
