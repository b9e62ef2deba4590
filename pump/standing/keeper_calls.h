/* What lease_keeper.c, for a stagefs-surrogate, shares with bucket_keeper.c. Together they implement
 * lease_keeper.h. */
#pragma once

#include "common/proto/pack_folder.h"
#include "pump/standing/lease_keeper.h"
#include "pump/standing/part_store.h"

struct lease_keeper {
	struct loop *loop;
	struct order_store *store;
	uint64_t lease;
	char *url;
	struct http *http;
	struct surrogate_terms terms;
	task_fn wants_review;
	void *context;
	keeper_fn done; /* NULL for a renewal by the timer */
	void *done_context;
	struct timer renewal;
	unsigned failures;
	bool has_lost_blobs;

	struct surrogate_session session;
	struct transfer *call;
	task_fn repeat; /* makes the call again */
	struct garbage_batch batch;
	unsigned replays;
	int64_t list_after, list_interval;

	struct bucket_keeper *bucket; /* NULL unless the lease is in a bucket */
};

/* Records how a check, a renewal or the making of room has ended, sets the timer, and calls `done`. */
void lease_keeper_finish(struct lease_keeper *keeper, int error, const char *why);

struct bucket_keeper *bucket_keeper_new(struct lease_keeper *keeper, const struct target *target);
void bucket_keeper_free(struct bucket_keeper *bucket);

/* These two end in lease_keeper_finish, on a later turn of the loop. The second only if it returns true. */
void bucket_keeper_check(struct bucket_keeper *bucket);
bool bucket_keeper_make_room(struct bucket_keeper *bucket);

void bucket_keeper_expect_uploads(struct bucket_keeper *bucket);
