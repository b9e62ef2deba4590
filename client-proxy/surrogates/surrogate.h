/* One surrogate as this mount sees it: its lease, its distance, and whether it can be relied on. */
#pragma once

#include "client-proxy/link/latency.h"
#include "common/base/db.h"
#include "common/proto/surrogate_call.h"

/* `lease` is 0 while there is none. `counted` is for tickets.h. `dropped_until` is by the wall clock. */
#define SURROGATES_SCHEMA                                                                             \
	"CREATE TABLE surrogates(url PRIMARY KEY, token, discovered, lease, id, key, quota, counted," \
	" dropped_until);"

enum surrogate_state {
	SURROGATE_CONNECTING, /* for the first time in this mount, or for a new lease */
	SURROGATE_ACTIVE,
	SURROGATE_RESTING, /* slow or silent, and expected back */
	SURROGATE_AWAY,	   /* silent for long, or never reached */
	SURROGATE_REFUSED, /* it will not register us */
	SURROGATE_DROPPED, /* it lied, or keeps losing what it was given */
	SURROGATE_LEAVING, /* removed, and being told so */
	SURROGATE_LEFT,
};

struct surrogate_host {
	struct loop *loop;
	struct db *db;
	task_fn changed; /* called at once, so it should only start a timer */
	void *context;
};

/* Other modules read these, and change them only where it says so. */
struct surrogate {
	char *url, *token;
	bool discovered;
	enum surrogate_state state;
	char *reason;	/* for the state, or for a pause; never NULL */
	uint64_t lease; /* our name for the registration, never used twice; or 0 */
	struct surrogate_session session;
	struct surrogate_terms terms;
	struct http *http;
	struct latency latency;
	uint64_t renewals;
	uint64_t rejected; /* blobs that were not the ones asked for */
	bool answers;	   /* it answered the latest renewal, and has not fallen silent since */
	bool paused;	   /* it is given nothing to store for a while */
	bool terms_fresh;  /* surrogate_invalidate_terms has not been called since they were asked for */

	/* The pool's to change. */
	bool standby;	  /* too far away to be of use */
	bool listing;	  /* its blobs are being compared with the tickets */
	uint64_t relayed; /* bytes that the laptop has uploaded for the pump */

	struct surrogate_private *priv;
};

/* The URLs in the database, in the order in which they were added; and how one of them came to be there. */
GPtrArray *surrogate_stored_urls(struct db *db);
bool surrogate_was_discovered(struct db *db, const char *url);

/* Takes up what is stored under `url`, and starts connecting. */
struct surrogate *surrogate_new(const struct surrogate_host *host, const char *url, const char *token,
				bool discovered);
void surrogate_free(struct surrogate *surrogate); /* keeps the lease */

/* Finds the holder of a lease in an array of surrogates, or NULL. */
struct surrogate *surrogate_with_lease(const GPtrArray *surrogates, uint64_t lease);

/* The user has named it, so the pump may connect to it anywhere. A NULL token keeps the old one. */
void surrogate_set_named(struct surrogate *surrogate, const char *token);

/* Forgets what it did wrong, and tries it again at once. */
void surrogate_reset_faults(struct surrogate *surrogate);

/* Gives up the lease and forgets the surrogate. Free it once its state is SURROGATE_LEFT. */
void surrogate_leave(struct surrogate *surrogate);

/* The least of its recent round trips, which load does not inflate; 0 before the first. */
int64_t surrogate_distance(const struct surrogate *surrogate);

/* Whether to ask it for a blob. With `no_choice`, as when the pump is out of reach, a slow one will do. */
bool surrogate_serves(const struct surrogate *surrogate, bool no_choice);

/* Whether it is resting, or has refused one upload after another. */
bool surrogate_is_degraded(const struct surrogate *surrogate);

/* Whether it works, but is too far away to be filled. */
bool surrogate_is_standby(const struct surrogate *surrogate);

/* Why it is not simply active, for people; or "". */
const char *surrogate_reason(const struct surrogate *surrogate);

/* Renews the lease within `delay`, to learn how things stand. */
void surrogate_renew_within(struct surrogate *surrogate, int64_t delay);

/* What it holds is about to change, or has changed. */
void surrogate_invalidate_terms(struct surrogate *surrogate);

/* What the rest of the pool finds out about it. */
void surrogate_measured(struct surrogate *surrogate, int64_t round_trip);
void surrogate_upload_succeeded(struct surrogate *surrogate);
void surrogate_upload_failed(struct surrogate *surrogate, const char *reason);
void surrogate_failed(struct surrogate *surrogate, const char *reason);
void surrogate_lost_blobs(struct surrogate *surrogate);
void surrogate_bad_blob(struct surrogate *surrogate);

/* Gives up the lease with all its blobs, and takes a new one. */
void surrogate_start_over(struct surrogate *surrogate, const char *reason);
