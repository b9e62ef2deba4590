/* Holds the planner's events until the loop's turn ends, so that none comes from inside its own call. */
#pragma once

#include "client-proxy/surrogates/placement.h"

enum placement_event { PLACEMENT_STAGED, PLACEMENT_FAILED, PLACEMENT_LOST };

struct event_queue;

struct event_queue *event_queue_new(struct loop *loop);
void event_queue_free(struct event_queue *queue);
void event_queue_watch(struct event_queue *queue, const struct placement_events *events, void *context);

void event_queue_add(struct event_queue *queue, enum placement_event kind, uint64_t ino, int error);
void event_queue_room_changed(struct event_queue *queue);
void event_queue_ready(struct event_queue *queue);

/* Takes back what is still untold about a file. */
void event_queue_withdraw(struct event_queue *queue, uint64_t ino);
