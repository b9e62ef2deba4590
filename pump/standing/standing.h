/*
 * Standing orders: `serve` goes on staging for a device that is away (docs/internals/standing-orders.md).
 *
 * This is the folder's entry point. It belongs to the main loop, and never blocks. The orders have a thread
 * and a loop of their own (order_book.h), since they use a database. Only copies of messages pass between
 * the two.
 */
#pragma once

#include "pump/requests/peer.h"
#include "pump/staging/stager.h"
#include "pump/watch/tracker.h"

struct standing;

/*
 * `stager` is the host for the orders' stagers, without `send` and `session`. Its loop is the main one. All
 * that these point to must outlive the result.
 */
struct standing *standing_new(const struct stager_host *stager, struct tracker *tracker,
			      struct callback_ring *ring);

/* Every device must have left. Waits for the threads, and drains the main loop. */
void standing_free(struct standing *standing);

/* Takes up the device's stored order, if it has one. Call it before the device arrives. */
void standing_load(struct standing *standing, uint64_t device);

/* Deletes the device's order. */
void standing_end(struct standing *standing, uint64_t device);

/* Call after welcoming a device that has FEATURE_STANDING, and when that session ends. */
void standing_arrive(struct standing *standing, uint64_t device, struct peer *peer);
void standing_leave(struct standing *standing, uint64_t device, const struct peer *peer);

/* Handles a message from MSG_STANDING_FIRST to MSG_STANDING_LAST. If it returns false, drop the client. */
bool standing_submit(struct standing *standing, uint64_t device, uint8_t type, struct reader *body);

/* Call when the ring has new callbacks. */
void standing_follow(struct standing *standing);
