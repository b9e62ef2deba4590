/*
 * Queues the events of placement.h and delivers them later in the same turn of the event loop. So the watcher
 * is never called from inside one of its own calls to the pool.
 */
#pragma once

#include "client-proxy/surrogates/placement.h"

enum placement_event { PLACEMENT_STAGED, PLACEMENT_FAILED, PLACEMENT_LOST };

struct event_queue;

struct event_queue *event_queue_new(struct loop *loop);
void event_queue_free(struct event_queue *queue);

/* Sets the one watcher. Without one, events are discarded. */
void event_queue_watch(struct event_queue *queue, const struct placement_events *events, void *context);

/* These queue an event about a file, which are delivered in order. */
void event_queue_add(struct event_queue *queue, enum placement_event kind, uint64_t ino, int error);
void event_queue_staged(struct event_queue *queue, uint64_t ino, uint64_t bytes);

/* Each of these two is delivered once, after the events about files, however often it was queued. */
void event_queue_room_changed(struct event_queue *queue);
void event_queue_ready(struct event_queue *queue);

/* Cancels the undelivered events about a file. */
void event_queue_withdraw(struct event_queue *queue, uint64_t ino);
