/* What surrogate.c, surrogate_calls.c and surrogate_rows.c share. Together they implement surrogate.h. */
#pragma once

#include "client-proxy/surrogates/surrogate.h"

struct surrogate_private {
	struct surrogate_host host;
	struct transfer *call; /* register, renew or deregister */
	struct s3_call *ping;  /* in its place, for a bucket */
	struct surrogate_keypair keypair;
	struct timer next_call, pause;
	bool terms_outdated; /* since the call was sent */
	unsigned replays;    /* these three count calls or uploads in a row */
	unsigned failures, pauses;
	unsigned rests, losses;
	int64_t failing_since, rest_until, last_loss;
	int64_t adopt_after;
	int64_t dropped_until; /* by the wall clock, since it outlasts the mount */
};

/* In surrogate_rows.c. */
void surrogate_load(struct surrogate *surrogate);
void surrogate_save(struct surrogate *surrogate);
void surrogate_save_bucket(struct surrogate *surrogate);
void surrogate_delete(struct surrogate *surrogate);

/* In surrogate.c. */
void surrogate_call_succeeded(struct surrogate *surrogate, int64_t round_trip);
void surrogate_call_failed(struct surrogate *surrogate, int error, const char *why);
void surrogate_lease_lost(struct surrogate *surrogate, const char *why);
void surrogate_deregistered(struct surrogate *surrogate);

/* In surrogate_calls.c. The first renews the lease, or gets one. */
void surrogate_start_call(struct surrogate *surrogate);
void surrogate_give_up_lease(struct surrogate *surrogate);
void surrogate_cancel_call(struct surrogate *surrogate);
bool surrogate_is_calling(const struct surrogate *surrogate);
