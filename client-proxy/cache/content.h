/*
 * The entry point for reading file content as the desktop has it, without unsent changes. A read tries
 * memory, the disk cache, a surrogate and the pump, in that order. When the mirror reports that a file has
 * changed, its cached data is kept but not shown until it is confirmed (old_chunks.h).
 *
 * Call everything on the loop's thread. A call may block on the local disk, but never on the network.
 */
#pragma once

#include "client-proxy/cache/cache.h"
#include "client-proxy/cache/digests.h"
#include "client-proxy/cache/fetcher.h"
#include "client-proxy/cache/holes.h"

/* Chunks that could not be read while offline. The prefetcher fetches them when the link returns. */
#define CONTENT_SCHEMA "CREATE TABLE misses(ino, part, PRIMARY KEY(ino, part)) WITHOUT ROWID;"

/* Read-ahead stays within this, for the whole mount, so that it fits in memory until it is read. */
#define READAHEAD_BUDGET (UINT64_C(12) * 1024 * 1024)

struct content;

/* The modules that it uses. All are borrowed. */
struct content_parts {
	struct loop *loop;
	struct db *db;
	struct mirror *mirror;
	struct lister *lister;
	struct link *link;
	struct pool *pool;
	struct cache *cache;
	struct settings *settings;
	struct volumes *volumes;
	struct queries *queries;
};

struct content *content_new(const struct content_parts *parts);
void content_stop(struct content *content); /* see fetcher_stop */
void content_free(struct content *content); /* call after the link and the pool have failed their requests */

/* The result of a read, valid only during the callback. It is short only at the end of the file. */
struct file_slice {
	const uint8_t *data;
	size_t size;
	enum tier tier; /* the farthest that any of it came from */
	bool unstable;	/* see struct fetch_result */
};

/*
 * Reads from the version that the file has when `done` runs, which may be inside this call. `flags` are the
 * FETCH_ flags of fetcher.h. If a chunk is not cached and no source is reachable, the read fails with
 * -EHOSTUNREACH, and the chunk is fetched when the link returns.
 */
void content_read(struct content *content, uint64_t ino, uint64_t offset, size_t size, unsigned flags,
		  void (*done)(void *context, int error, const struct file_slice *slice), void *context);

/*
 * Starts fetching a chunk unless it is cached. Returns false if READAHEAD_BUDGET is used up, or no source
 * is reachable.
 */
bool content_prefetch(struct content *content, struct chunk_key key, unsigned flags);

/* The chunk if it is on the laptop and known to be of the current content, else NULL. The caller unrefs it.
 */
GBytes *content_peek(struct content *content, struct chunk_key key);

/*
 * Gives the chunk_digest of a chunk of the current content, if it is known without asking the pump. It may
 * read and hash the chunk.
 */
bool content_digest(struct content *content, struct chunk_key key, uint8_t digest[CHUNK_DIGEST_SIZE]);

/* Replaces a chunk after this laptop's own change. */
void content_store(struct content *content, struct chunk_key key, GBytes *bytes);

/*
 * The same for many whole chunks, without stalling the mount. `chunks` is a set of indexes as in ranges.h.
 * The file at `path` holds them at their own offsets, and may be deleted afterwards but not changed.
 */
void content_store_from_file(struct content *content, uint64_t ino, const char *path, const GArray *chunks);

/* Drops the file's chunks and digests from `first` up to but not including `end`. */
void content_drop(struct content *content, uint64_t ino, uint64_t first, uint64_t end);

/* Like cache_evict, and also drops the copies in memory. */
void content_evict(struct content *content, uint64_t ino);

const struct digests *content_digests(const struct content *content);
struct holes *content_holes(const struct content *content);

/* The enum path_rule bits that hold for the file. */
unsigned content_rules(struct content *content, uint64_t ino);

/* How many bytes of the file's current version are on the laptop. */
uint64_t content_cached(struct content *content, uint64_t ino);

/* Plaintext bytes that have come from `tier` since the mount began. */
uint64_t content_fetched(const struct content *content, enum tier tier);

/* Protects the file's chunks from eviction, or stops doing so. It lasts until the unmount. */
void content_pin(struct content *content, uint64_t ino, bool pinned);

/*
 * Fetches the whole file into the cache, in the background. `done` may be NULL, and never runs inside this
 * call.
 */
void content_fetch_file(struct content *content, uint64_t ino, void (*done)(void *context, int error),
			void *context);

/*
 * Like content_fetch_file, for a file that only the predictors want. It waits for an idle link, and stores
 * speculative chunks (speculative_chunks.h). `done` gets -ESTALE if the file changes meanwhile.
 */
void content_speculate(struct content *content, uint64_t ino, void (*done)(void *context, int error),
		       void *context);

/* Ends all those with -ECANCELED. With `discard`, the chunks that are on their way are not stored. */
void content_cancel_speculation(struct content *content, bool discard);

/* See fetcher_until_idle. */
int64_t content_until_idle(const struct content *content);
