/* The surrogates that this mount knows, their leases and health, and the tickets for what they hold. */
#pragma once

#include "client-proxy/link/link.h"
#include "client-proxy/metadata/mirror.h"
#include "client-proxy/settings/settings.h"
#include "common/base/workers.h"

struct pool;
struct surrogate;

struct pool_parts {
	struct loop *loop;
	struct workers *workers; /* for hashing and decrypting */
	struct db *db;		 /* holds the mirror and POOL_SCHEMA's tables */
	struct mirror *mirror;
	struct link *link;
	struct settings *settings;
};

extern const char POOL_SCHEMA[];

/* Takes up the stored surrogates and those in `urls` (ending in NULL). Fails, with *why, only for a bad URL.
 */
int pool_new(const struct pool_parts *parts, const char *const *urls, struct pool **pool, char **why);

/* Fails the fetches under way, and keeps the leases. Then come workers_free, loop_drain and pool_free. */
void pool_stop(struct pool *pool);
void pool_free(struct pool *pool);

/* These take a URL as the user spelt it, and fail with *why. A `token` overrides one in the URL. */
int pool_add(struct pool *pool, const char *url, const char *token, char **why);
int pool_remove(struct pool *pool, const char *url, char **why);
#define POOL_STOPPED "the mount is being unmounted" /* why they fail after pool_stop */

/* Every struct surrogate, or NULL after pool_stop; and how much of one's quota its tickets take. */
const GPtrArray *pool_surrogates(const struct pool *pool);
uint64_t pool_used(const struct pool *pool, const struct surrogate *surrogate);

/* The latency of the nearest surrogate that is in use, or 0. */
int64_t pool_latency(const struct pool *pool);

/* Whether a ticket for the file's current version covers this chunk, on a surrogate that is in use. */
bool pool_holds(struct pool *pool, uint64_t ino, uint64_t chunk);

/* How many bytes of the file's current version have tickets. */
uint64_t pool_staged(struct pool *pool, uint64_t ino);

/* Neither is called from inside pool_fetch. */
struct fetch_events {
	/* The surrogate is late: ask the pump as well. At most once, and before `done`. */
	void (*late)(void *context);
	/* Exactly once. `plain` is the verified chunk, which the callee unrefs, or NULL after any fault. */
	void (*done)(void *context, GBytes *plain);
};

/*
 * Fetches a chunk of the file's current version, or returns false if pool_holds would. An `urgent`
 * fetch leaves at once; others made in one turn of the loop share requests.
 */
bool pool_fetch(struct pool *pool, uint64_t ino, uint64_t chunk, bool urgent,
		const struct fetch_events *events, void *context);
