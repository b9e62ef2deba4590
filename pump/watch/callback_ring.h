/*
 * The latest news, numbered and in order, for every session to read at its own pace and to resume from.
 * All but posting belongs to the loop's thread.
 */
#pragma once

#include "common/base/loop.h"

enum {
	CALLBACK_RING_ITEM_MAX = 1024 * 1024,
	CALLBACK_RING_EVERYBODY = 0,
};

struct callback_ring;

/* `grown` is called soon after news has come. */
struct callback_ring *callback_ring_new(struct loop *loop, task_fn grown, void *context);
void callback_ring_free(struct callback_ring *ring); /* after loop_drain */

/* Adds encoded `struct callback`, which stay together in one message, for one device or for everybody. */
void callback_ring_post(struct callback_ring *ring, uint64_t device, const GByteArray *callbacks);
void callback_ring_post_to_others(struct callback_ring *ring, uint64_t device,
				  const GByteArray *callbacks); /* than `device` */

uint64_t callback_ring_epoch(const struct callback_ring *ring); /* random, and never 0 */
uint64_t
callback_ring_end(const struct callback_ring *ring); /* the cursor of one who has seen everything; never 0 */

/* False if some of the news after `cursor` has been dropped, or there never was such a cursor. */
bool callback_ring_reaches(const struct callback_ring *ring, uint64_t cursor);

/* Appends news for `device` until `out` has CALLBACK_RING_ITEM_MAX bytes or more, and returns the new cursor.
 */
uint64_t callback_ring_read(const struct callback_ring *ring, uint64_t cursor, uint64_t device,
			    GByteArray *out);
