/*
 * Asks the pump about a file's content without fetching it: the digests of some ranges, or where its holes
 * or known blocks lie. Every answer is about the content that the mirror shows at the moment when `done`
 * runs.
 *
 * `done` runs exactly once, and never inside the call that asks. Its errors are -ESTALE if the file changed
 * or went meanwhile, -EHOSTUNREACH with no link or no volume, -EOPNOTSUPP if the pump is too old, or the
 * desktop's own. Only a few queries are at the pump at a time. An `urgent` one goes ahead of the others.
 */
#pragma once

#include "client-proxy/link/link.h"
#include "client-proxy/metadata/mirror.h"
#include "common/base/ranges.h"
#include "common/proto/blocks.h"

struct queries;

struct queries *queries_new(struct loop *loop, struct db *db, struct link *link, struct mirror *mirror);

/* Call once the link is down for good. It fails the queries that still wait, and any that their callers add.
 */
void queries_stop(struct queries *queries);
void queries_free(struct queries *queries);

/* Whether the link is up and the pump answers queries. */
bool queries_are_possible(const struct queries *queries);

/* Makes the queries with this context urgent, unless they have been sent. */
void queries_hurry(struct queries *queries, const void *context);

/* Drops the queries with this context. Their `done` never runs. */
void queries_cancel(struct queries *queries, const void *context);

/* At most CHUNK_SIZE bytes. Its digest covers only what the file has of it. */
struct file_range {
	uint64_t offset;
	uint32_t size;
};

/* `digests` is borrowed, and has CHUNK_DIGEST_SIZE bytes for each range asked for. */
typedef void (*digests_fn)(void *context, int error, const uint8_t *digests);

/* `count` is from 1 to QUERY_RANGES_MAX. */
void queries_get_digests(struct queries *queries, uint64_t ino, const struct file_range *ranges, size_t count,
			 bool urgent, digests_fn done, void *context);

struct block_query {
	uint64_t offset;
	uint32_t size;	     /* of the stretch of the file to search, at most QUERY_SEARCH_MAX */
	uint32_t block_size; /* from BLOCK_SIZE_MIN to BLOCK_SIZE_MAX */
	const struct block_signature *signatures;
	uint32_t count; /* at most QUERY_BLOCKS_MAX */
};

/* `runs` is borrowed. They are as blocks_search gives them, and have been checked to lie within the query. */
typedef void (*block_runs_fn)(void *context, int error, const struct block_run *runs, size_t count);

void queries_find_blocks(struct queries *queries, uint64_t ino, const struct block_query *search, bool urgent,
			 block_runs_fn done, void *context);

/*
 * The same, and urgent, for whatever content the file `id` at `path` has when the pump looks. The mirror need
 * not know the file, and the answer is only a hint.
 */
void queries_find_blocks_at(struct queries *queries, const char *path, uint64_t id,
			    const struct block_query *search, block_runs_fn done, void *context);

/* `searched` begins where the query did, and may end sooner. `holes` lie within it, and are borrowed. */
struct found_holes {
	struct extent searched;
	const GArray *holes;
};
typedef void (*holes_fn)(void *context, int error, const struct found_holes *found);

/* `stretch` must not be empty, and must lie within the file. */
void queries_find_holes(struct queries *queries, uint64_t ino, struct extent stretch, bool urgent,
			holes_fn done, void *context);
