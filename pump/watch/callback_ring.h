/*
 * A bounded log of the latest callbacks, which are the pump's notices to clients that something has changed.
 * Each session reads it at its own pace through a cursor, and a client that reconnects resumes from its
 * cursor.
 *
 * Any thread may post. All other functions belong to the loop's thread. Nothing blocks.
 */
#pragma once

#include "common/base/loop.h"

enum {
	CALLBACK_RING_ITEM_MAX = 1024 * 1024,
	CALLBACK_RING_EVERYBODY = 0,
};

struct callback_ring;

/* `grown` is called on the loop soon after callbacks have been added. */
struct callback_ring *callback_ring_new(struct loop *loop, task_fn grown, void *context);
void callback_ring_free(struct callback_ring *ring); /* after loop_drain */

/*
 * Copies encoded callbacks into the ring, for one device or for CALLBACK_RING_EVERYBODY. They stay together
 * in one message.
 */
void callback_ring_post(struct callback_ring *ring, uint64_t device, const GByteArray *callbacks);

/* The same for every device except `device`. */
void callback_ring_post_to_others(struct callback_ring *ring, uint64_t device, const GByteArray *callbacks);

/* Identifies this ring, so that a cursor from an earlier run of the pump is rejected. Random, and never 0. */
uint64_t callback_ring_epoch(const struct callback_ring *ring);

/* The cursor of a reader that has seen everything. Never 0. */
uint64_t callback_ring_end(const struct callback_ring *ring);

/* False if any callback after `cursor` has been dropped, or there never was such a cursor. */
bool callback_ring_reaches(const struct callback_ring *ring, uint64_t cursor);

/*
 * Appends the callbacks for `device` that follow `cursor`, until `out` has CALLBACK_RING_ITEM_MAX bytes or
 * more. Returns the new cursor.
 */
uint64_t callback_ring_read(const struct callback_ring *ring, uint64_t cursor, uint64_t device,
			    GByteArray *out);
