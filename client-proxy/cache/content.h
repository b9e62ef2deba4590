/* File content as the desktop has it: from the cache, else from a surrogate, else from the pump. */
#pragma once

#include "client-proxy/cache/cache.h"
#include "client-proxy/cache/digests.h"
#include "client-proxy/cache/fetcher.h"

#define CONTENT_SCHEMA "CREATE TABLE misses(ino, part, PRIMARY KEY(ino, part)) WITHOUT ROWID;"

/* Read-ahead stays within this, for the whole mount, so that it fits in memory until it is read. */
#define READAHEAD_BUDGET (UINT64_C(12) * 1024 * 1024)

struct content;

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
};

struct content *content_new(const struct content_parts *parts);
void content_free(struct content *content); /* after link and pool have failed what was under way */

/* Borrowed for the length of a call. Shorter than asked only at the end of the file. */
struct file_slice {
	const uint8_t *data;
	size_t size;
	enum tier tier; /* the farthest that any of it came from */
	bool fleeting;	/* see struct chunk_arrival */
};

/*
 * Reads from the file's version at the moment when `done` runs, which may be inside this call. `flags`
 * are the supplier's. A miss with no source in reach gives -EHOSTUNREACH, and is fetched later.
 */
void content_read(struct content *content, uint64_t ino, uint64_t offset, size_t size, unsigned flags,
		  void (*done)(void *context, int error, const struct file_slice *slice), void *context);

/* Starts fetching a chunk that is not here. Returns false if the budget is spent, or no source in reach. */
bool content_prefetch(struct content *content, struct chunk_key key, unsigned flags);

/* The chunk if it is on the laptop, else NULL. The caller unrefs it. */
GBytes *content_peek(struct content *content, struct chunk_key key);

/* Replaces a chunk after this laptop's own change. */
void content_store(struct content *content, struct chunk_key key, GBytes *bytes);

/* Forgets the file's chunks from `first` up to but not including `end`. */
void content_drop(struct content *content, uint64_t ino, uint64_t first, uint64_t end);

/* Forgets what is not shielded of one file, or with 0 of all. */
void content_evict(struct content *content, uint64_t ino);

const struct digests *content_digests(const struct content *content);

/* The enum path_rule bits that hold for the file. */
unsigned content_rules(struct content *content, uint64_t ino);

/* How many bytes of the file's current version are on the laptop. */
uint64_t content_cached(struct content *content, uint64_t ino);

/* Plaintext bytes that have come from `tier` since the mount began. */
uint64_t content_fetched(const struct content *content, enum tier tier);

/* Shields the file's chunks from eviction, or stops doing so. It lasts until the unmount. */
void content_pin(struct content *content, uint64_t ino, bool pinned);

/* Brings the whole file into the cache, in the background. `done` may be NULL, and never runs inside this
 * call. */
void content_fill(struct content *content, uint64_t ino, void (*done)(void *context, int error),
		  void *context);
