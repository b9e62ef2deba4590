/*
 * The pool: all the surrogates of this mount, with their leases, their health and the tickets for what they
 * hold.
 *
 * The folder has two entry points. This header manages surrogates and reads
 * chunks from them. placement.h stages and unstages files. Call them on the event loop. They never wait for
 * the network.
 */
#pragma once

#include "client-proxy/link/link.h"
#include "client-proxy/metadata/inodes.h"
#include "client-proxy/metadata/lister.h"
#include "client-proxy/metadata/mirror.h"
#include "client-proxy/metadata/queries.h"
#include "client-proxy/settings/settings.h"
#include "common/base/workers.h"

struct bucket_config;
struct pool;
struct surrogate;

/* All borrowed. They must outlive the pool. */
struct pool_parts {
	struct loop *loop;
	struct workers *workers; /* for hashing, sealing and decrypting */
	struct db *db;		 /* holds the mirror and POOL_SCHEMA's tables */
	struct mirror *mirror;
	const struct inodes *inodes;
	struct link *link;
	struct lister *lister;
	struct queries *queries;
	struct settings *settings;
};

extern const char POOL_SCHEMA[];

/*
 * Starts connecting to the stored surrogates and to those in `urls`, which ends in NULL. Fails, with *why,
 * only if a URL is bad, a new bucket has no credentials, or there are too many.
 */
int pool_new(const struct pool_parts *parts, const char *const *urls, struct pool **pool, char **why);

/*
 * Fails the fetches in flight. The leases are kept for the next mount. To shut down, call pool_stop,
 * workers_free, loop_drain and pool_free, in that order.
 */
void pool_stop(struct pool *pool);
void pool_free(struct pool *pool);

/* The chunks of files' current content that are on the laptop. The cache lies above the pool, so it lends
 * these. */
struct local_chunks {
	bool (*has)(void *context, uint64_t ino, uint64_t chunk);
	GBytes *(*get)(void *context, uint64_t ino, uint64_t chunk); /* or NULL; the caller unrefs it */
	void *context;
};

/* Lets the laptop seal and upload those itself. They are not used after pool_stop. */
void pool_set_local_chunks(struct pool *pool, const struct local_chunks *chunks);

/* These take a URL as the user typed it, and fail with *why. A `token` overrides one in the URL. */
int pool_add(struct pool *pool, const char *url, const char *token, char **why);
int pool_remove(struct pool *pool, const char *url, char **why);
#define POOL_STOPPED "the mount is being unmounted" /* their *why after pool_stop */

/*
 * Tries the bucket, and adds it if all works. For a known one, that sets its credentials and quota. `done` is
 * called once, perhaps before this returns, and `why` is NULL on success.
 */
typedef void (*bucket_added_fn)(void *context, const char *why);
void pool_add_bucket(struct pool *pool, const struct bucket_config *config, bucket_added_fn done,
		     void *context);

/* Whether a removed bucket's objects are gone. `url` is canonical. After a failure, *why is borrowed. */
enum removal { REMOVAL_UNDER_WAY, REMOVAL_DONE, REMOVAL_FAILED };
enum removal pool_removal(const struct pool *pool, const char *url, const char **why);

/* Whether the pump would go on staging if the laptop left now. STANDING_SENDING ends by itself. */
enum standing_state { STANDING_NONE, STANDING_SENDING, STANDING_PLACED };
enum standing_state pool_standing_order(const struct pool *pool);

/* Sends the pump the latest tickets at once. Call it before an unmount. */
void pool_flush_standing_order(struct pool *pool);

/* A borrowed array of every struct surrogate, or NULL after pool_stop. */
const GPtrArray *pool_surrogates(const struct pool *pool);

/* How many bytes of the surrogate's quota our tickets take. */
uint64_t pool_used(const struct pool *pool, const struct surrogate *surrogate);

/* The latency of the nearest active surrogate, or 0 if there is none. */
int64_t pool_latency(const struct pool *pool);

/* Whether this chunk of the file's current version can be fetched now, without the pump. */
bool pool_holds(struct pool *pool, uint64_t ino, uint64_t chunk);

/* Whether it would come from a bucket. Ask for such chunks many at a time, since each request costs money. */
bool pool_holds_in_bucket(struct pool *pool, uint64_t ino, uint64_t chunk);

/* Whether a confirmed ticket has the chunk, even on a surrogate that is out of reach for now. */
bool pool_has_ticket(struct pool *pool, uint64_t ino, uint64_t chunk);

/* The digest of a chunk of the file's current version, if a confirmed ticket has it. */
bool pool_digest(struct pool *pool, uint64_t ino, uint64_t chunk, uint8_t digest[CHUNK_DIGEST_SIZE]);

/* How many bytes of the file's current version have confirmed tickets. */
uint64_t pool_staged(struct pool *pool, uint64_t ino);

/* Neither callback is called from inside pool_fetch. */
struct fetch_events {
	/* The surrogate is late: ask the pump as well. At most once, and before `done`. */
	void (*late)(void *context);
	/* Exactly once. `plain` is the verified chunk, which the callee unrefs, or NULL after any fault. */
	void (*done)(void *context, GBytes *plain);
};

struct pool_read {
	uint64_t ino, chunk;
	uint64_t rest; /* bytes from the chunk's start to the file's end, which the reader probably wants */
	bool urgent;   /* it is sent at once. Others made in one turn of the loop share requests */
	const struct fetch_events *events;
	void *context;
};

/*
 * Fetches a chunk of the file's current version. If only an earlier version is staged, the pump is first
 * asked whether the chunk has changed, and `done` gets NULL if so. If neither is staged, returns false and
 * calls nothing.
 *
 * With `pump_time`, it also returns false if the pump should be quicker. It then sets *pump_time to how long
 * the pump should take. The caller starts it at 0.
 */
bool pool_fetch(struct pool *pool, const struct pool_read *read, int64_t *pump_time);
