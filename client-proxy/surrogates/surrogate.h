/*
 * The client's view of one surrogate: its lease, its distance and its health.
 *
 * This module registers with the surrogate, renews the lease on a timer, and backs off after failures. The
 * rest of the pool reports what it observes, and that drives `state`. It owns the table `surrogates`, so a
 * lease outlasts the mount. It runs on the event loop, and never waits for the network.
 */
#pragma once

#include "client-proxy/link/bandwidth.h"
#include "client-proxy/link/latency.h"
#include "client-proxy/surrogates/bucket.h"
#include "common/base/db.h"
#include "common/proto/staging_protocol.h"
#include "common/proto/surrogate_call.h"

/* `lease` is 0 while there is none. tickets.h explains `counted`. `dropped_until` is wall-clock time. */
#define SURROGATES_SCHEMA                                                                             \
	"CREATE TABLE surrogates(url PRIMARY KEY, token, discovered, lease, id, key, quota, counted," \
	" dropped_until);"

/* For each surrogate that is a bucket, its bucket_config_encode. */
#define BUCKETS_SCHEMA "CREATE TABLE buckets(url PRIMARY KEY, config);"

#define PUMP_TOO_OLD "the desktop's stagefs-pump is too old to stage to a bucket; upgrade it"

/*
 * Subqueries for tickets.c: the stored leases, and the counted ones. It filters in SQL because the planner
 * thread reads the tickets through its own connection, and cannot see the pool's memory.
 */
#define SURROGATES_LEASES "(SELECT lease FROM surrogates)"
#define SURROGATES_COUNTED_LEASES "(SELECT lease FROM surrogates WHERE counted)"

/* The order matters: code compares states with < and >=. */
enum surrogate_state {
	SURROGATE_CONNECTING, /* for the first time in this mount, or for a new lease */
	SURROGATE_ACTIVE,
	SURROGATE_RESTING, /* slow or silent, and expected back */
	SURROGATE_AWAY,	   /* silent for long, or never reached */
	SURROGATE_REFUSED, /* it will not register us */
	SURROGATE_DROPPED, /* it served a bad blob, or keeps losing blobs */
	SURROGATE_LEAVING, /* removed; we are deregistering */
	SURROGATE_LEFT,
};

struct surrogate_host {
	struct loop *loop;
	struct workers *workers;
	struct db *db;
	struct retired_folders *retired_folders;
	task_fn changed; /* called from inside any change, so it should only start a timer */
	void *context;
};

/* Other modules may read these fields, but change only those that are marked. */
struct surrogate {
	char *url, *token;
	bool discovered;
	enum surrogate_state state;
	char *reason;	/* for the state, or for a pause; never NULL */
	uint64_t lease; /* our random number for the registration, never reused; or 0 */
	struct surrogate_session session;
	struct surrogate_terms terms;
	struct http *http;
	struct bucket *bucket; /* NULL unless it is one. `session` then names its folder */
	struct latency latency;
	uint64_t renewals;
	uint64_t rejected; /* blobs that were not the ones asked for */
	bool answers;	   /* it answered the latest renewal, and has not fallen silent since */
	bool paused;	   /* an upload failed, so it gets no more for a while */
	bool terms_fresh;  /* what it holds has not changed since `terms` were requested */

	/* The other modules of the pool change these. */
	bool standby;	   /* other sources are quicker for reads of any size */
	bool listing;	   /* orders wait while its blobs are listed, or its packs collected */
	bool left_to_pump; /* the standing order may be changing its blobs, so the tickets say too little */
	bool pump_worked;  /* it did, and they have not been compared since. A missing one is no fault */
	uint64_t relayed;  /* bytes that the laptop has uploaded for the pump */
	struct bandwidth_meter bandwidth;
	bool pump_is_too_old; /* it is a bucket, and the last pump that we met cannot fill one */

	struct surrogate_private *priv;
};

/* The URLs in the database, in the order in which they were added. The caller unrefs the array. */
GPtrArray *surrogate_stored_urls(struct db *db);

/* Whether a stored surrogate was found over mDNS, and not named by the user. */
bool surrogate_was_discovered(struct db *db, const char *url);

/* Whether a stored surrogate is a bucket. If so, fills in *config. */
bool surrogate_stored_bucket(struct db *db, const char *url, struct bucket_config *config);

/* Stores whether a lease is among SURROGATES_COUNTED_LEASES. */
void surrogate_save_counted(struct db *db, uint64_t lease, bool counted);

/*
 * Loads what is stored for `url`, such as a lease from an earlier mount, and starts connecting. `config` is
 * NULL unless it is a bucket.
 */
struct surrogate *surrogate_new(const struct surrogate_host *host, const char *url, const char *token,
				bool discovered, const struct bucket_config *config);
void surrogate_free(struct surrogate *surrogate); /* keeps the lease */

/* Describes its lease for the pump. The target borrows the URL. */
void surrogate_target(const struct surrogate *surrogate, struct target *target);

/* For a bucket: where the lease's packs are. */
struct pack_folder surrogate_folder(const struct surrogate *surrogate);

/* Finds the holder of a lease in an array of surrogates, or NULL. */
struct surrogate *surrogate_with_lease(const GPtrArray *surrogates, uint64_t lease);

/*
 * Marks it as named by the user, so the pump may connect to it at any address. A NULL `token` keeps the old
 * one.
 */
void surrogate_set_named(struct surrogate *surrogate, const char *token);

/* Clears its record of faults and all backoff, and tries it again at once. */
void surrogate_reset_faults(struct surrogate *surrogate);

/* Gives up the lease and forgets the surrogate. Free it once its state is SURROGATE_LEFT. */
void surrogate_leave(struct surrogate *surrogate);

/* The minimum of its recent round-trip times, which load does not inflate. 0 before the first. */
int64_t surrogate_distance(const struct surrogate *surrogate);

/*
 * Whether to read blobs from it. Set `no_choice` when the pump is out of reach: then a slow or distant
 * surrogate will do.
 */
bool surrogate_serves(const struct surrogate *surrogate, bool no_choice);

/* Whether it is resting, or has failed several uploads in a row. */
bool surrogate_is_degraded(const struct surrogate *surrogate);

/*
 * Whether its lease may adopt blobs. Not soon after it has lost some, since it may claim to adopt what it
 * lacks. Nor after it has served a bad one, which another lease may still hold.
 */
bool surrogate_may_adopt(const struct surrogate *surrogate);

/* Whether it works, but is too far away to be filled. */
bool surrogate_is_standby(const struct surrogate *surrogate);

/* A message that says why it is not in normal use, or "". */
const char *surrogate_reason(const struct surrogate *surrogate);

/* Renews the lease within `delay`, or registers if there is none. The reply refreshes `terms`. */
void surrogate_renew_within(struct surrogate *surrogate, int64_t delay);

/* Call before and after changing what it holds. Clears `terms_fresh` until a later renewal. */
void surrogate_invalidate_terms(struct surrogate *surrogate);

/* Adds a sample to its latency. */
void surrogate_measured(struct surrogate *surrogate, int64_t round_trip);

/* A failed upload pauses uploads, for twice as long each time. A successful one resets that backoff. */
void surrogate_upload_succeeded(struct surrogate *surrogate);
void surrogate_upload_failed(struct surrogate *surrogate, const char *reason);

/* Call when a request failed or was too slow. It rests for a time, which doubles if it fails again soon. */
void surrogate_failed(struct surrogate *surrogate, const char *reason);

/* Call when it has lost blobs that it acknowledged. It is dropped if that keeps happening. */
void surrogate_lost_blobs(struct surrogate *surrogate);

/* Call when it served something other than the blob asked for. It is dropped for an hour. */
void surrogate_bad_blob(struct surrogate *surrogate);

/* Gives up the lease with all its blobs, and registers again. This counts as a loss of blobs. */
void surrogate_start_over(struct surrogate *surrogate, const char *reason);
