/*
 * Looks after one lease of an absent device. It renews the lease, compares the surrogate's blobs with the
 * stored parts when their counts differ, and unstages garbage on request. It makes one HTTP request at a
 * time, and records in the order why the last one failed. bucket_keeper.c does the like for a bucket.
 */
#pragma once

#include "common/base/loop.h"
#include "pump/standing/order_store.h"

struct lease_keeper;

/*
 * Starts to renew. `store` must outlive it. `wants_review` is called when the surrogate answers again after a
 * failure, has a new quota, or seems to have lost blobs. It should only start a timer.
 */
struct lease_keeper *lease_keeper_new(struct loop *loop, struct order_store *store,
				      const struct target *target, task_fn wants_review, void *context);
void lease_keeper_free(struct lease_keeper *keeper); /* no `done` is called */

/* False from a failed request until a renewal succeeds. */
bool lease_keeper_is_healthy(const struct lease_keeper *keeper);

/* Whether a blob was found missing. The surrogate may then be claiming to adopt what it lacks. */
bool lease_keeper_has_lost_blobs(const struct lease_keeper *keeper);

/* As of the latest reply. */
const struct surrogate_terms *lease_keeper_terms(const struct lease_keeper *keeper);

/* Call these two only while nothing is being uploaded, and one at a time. `done` runs later, on the loop. */
typedef void (*keeper_fn)(void *context, int error);

/* Brings the terms and the stored parts up to date with the surrogate. */
void lease_keeper_check(struct lease_keeper *keeper, keeper_fn done, void *context);

/* Unstages a batch of garbage. Returns false, and calls nothing, if there is none. */
bool lease_keeper_make_room(struct lease_keeper *keeper, keeper_fn done, void *context);

/* Call before ordering anything that may be uploaded. */
void lease_keeper_expect_uploads(struct lease_keeper *keeper);

/* Call after an upload, which renews the lease by itself. */
void lease_keeper_note_upload(struct lease_keeper *keeper);
