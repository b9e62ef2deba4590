/* Fetches pinned files into the cache, a few at a time, and tries again after a failure. */
#pragma once

#include "client-proxy/cache/content.h"
#include "common/base/loop.h"

struct pin_queue;

struct pin_queue *pin_queue_new(struct loop *loop, struct content *content);

/* Starts nothing more. Free it once no fetch can report back. */
void pin_queue_stop(struct pin_queue *queue);
void pin_queue_free(struct pin_queue *queue);

/* A file that is in the cache already costs little. One that is being fetched is fetched again. */
void pin_queue_add(struct pin_queue *queue, uint64_t ino, uint64_t size);
void pin_queue_remove(struct pin_queue *queue, uint64_t ino);

/* Tries the failed files again now. */
void pin_queue_retry(struct pin_queue *queue);

struct pin_queue_state {
	uint64_t files, bytes; /* waiting or under way */
	uint64_t failed;
	int error; /* of the latest failure */
};
struct pin_queue_state pin_queue_state(const struct pin_queue *queue);
