/*
 * Finds out what a file's old chunks are still good for, a part of 8 MiB at a time and only when asked.
 *
 * First it compares their digests with the pump's, and confirms those that are unchanged. If somebody then
 * waits for a chunk that differs, shift_search.h looks for its data elsewhere. What is found is remembered
 * for a while, and turned into a draft when the chunk is fetched.
 *
 * Call everything on the loop's thread. Callbacks never run inside a call.
 */
#pragma once

#include "client-proxy/cache/draft.h"
#include "client-proxy/metadata/queries.h"
#include "client-proxy/surrogates/pool.h"

struct matcher;

struct matcher_parts {
	struct loop *loop;
	struct db *db;
	struct link *link;
	struct cache *cache;
	struct queries *queries;
	struct pool *pool;
	/* Asked before a chunk is confirmed. If it says no, the chunk is left to be fetched from a draft. */
	bool (*may_confirm)(void *context, struct chunk_key key, const uint8_t *digest);
	void *context;
};

struct matcher *matcher_new(const struct matcher_parts *parts);
void matcher_free(struct matcher *matcher); /* once the link is down and the loop is drained */

/*
 * Starts the work that may save fetching this chunk, and calls `done` once that has ended, however it went.
 * Returns false, and calls nothing, if there is nothing to wait for. That is always so for a small file.
 */
bool matcher_await(struct matcher *matcher, struct chunk_key key, bool urgent, task_fn done, void *context);

/* Call when a reader has begun to wait for a chunk that was awaited in the background. */
void matcher_hurry(struct matcher *matcher, struct chunk_key key);

/* Like matcher_await in the background, for the whole part that holds `key`. It only compares and confirms.
 */
bool matcher_confirm(struct matcher *matcher, struct chunk_key key, task_fn done, void *context);

/* Whether the last comparison of the part that holds `key` found a chunk that differs. */
bool matcher_found_edit(const struct matcher *matcher, struct chunk_key key);

/* What the laptop can supply of a chunk of `size` bytes, or NULL for nothing. The caller frees it. */
struct chunk_draft *matcher_draft(struct matcher *matcher, struct chunk_key key, size_t size);

/* A complete draft if an old chunk has the digest that a ticket gives, or else NULL. It needs no link. */
struct chunk_draft *matcher_draft_by_ticket(struct matcher *matcher, struct chunk_key key, size_t size);

/* Whether the file is one in which the matcher would search for shifted data. */
bool matcher_may_search(struct matcher *matcher, uint64_t ino);

/* Call when the file's content has changed. It ends the waits. */
void matcher_outdate(struct matcher *matcher, uint64_t ino);
