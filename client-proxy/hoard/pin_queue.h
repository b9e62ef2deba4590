/*
 * Fetches pinned files into the cache, a few at a time, and retries failures after a minute. pins.c decides
 * which files belong in the queue. Runs on the event loop, and never blocks.
 */
#pragma once

#include "client-proxy/cache/content.h"
#include "common/base/loop.h"

struct pin_queue;

struct pin_queue *pin_queue_new(struct loop *loop, struct content *content);

/* Starts no more fetches. Free the queue only when no fetch in flight can still call back. */
void pin_queue_stop(struct pin_queue *queue);
void pin_queue_free(struct pin_queue *queue);

/*
 * Queues a file. It is skipped if it is fully cached when its turn comes. If it is being fetched now, it is
 * queued again, since its content may have changed.
 */
void pin_queue_add(struct pin_queue *queue, uint64_t ino, uint64_t size);

/* Forgets the file. A fetch in flight is not cancelled. */
void pin_queue_remove(struct pin_queue *queue, uint64_t ino);

/* Tries the failed files again now. */
void pin_queue_retry(struct pin_queue *queue);

struct pin_queue_state {
	uint64_t files, bytes; /* waiting or under way */
	uint64_t failed;
	int error; /* of the latest failure */
};
struct pin_queue_state pin_queue_state(const struct pin_queue *queue);

/* The state's `bytes`, without what has arrived of the files under way. It may lag by up to a second. */
uint64_t pin_queue_bytes_left(struct pin_queue *queue);
