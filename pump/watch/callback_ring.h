/*
 * The latest news, numbered and in order, for every session to read at its own pace and to resume from.
 * All but posting belongs to the loop's thread.
 */
#pragma once

#include "common/base/loop.h"

enum {
	FEED_ITEM_MOST = 1024 * 1024,
	FEED_EVERYBODY = 0,
};

struct feed;

/* `grown` is called soon after news has come. */
struct feed *feed_new(struct loop *loop, task_fn grown, void *context);
void feed_free(struct feed *feed); /* after loop_drain */

/* Adds encoded `struct news`, which stay together in one message, for one device or for everybody. */
void feed_post(struct feed *feed, uint64_t device, const GByteArray *news);
void feed_post_to_others(struct feed *feed, uint64_t device, const GByteArray *news); /* than `device` */

uint64_t feed_epoch(const struct feed *feed); /* random, and never 0 */
uint64_t feed_end(const struct feed *feed);   /* the cursor of one who has seen everything; never 0 */

/* False if some of the news after `cursor` has been dropped, or there never was such a cursor. */
bool feed_reaches(const struct feed *feed, uint64_t cursor);

/* Appends news for `device` until `out` has FEED_ITEM_MOST bytes or more, and returns the new cursor. */
uint64_t feed_read(const struct feed *feed, uint64_t cursor, uint64_t device, GByteArray *out);
