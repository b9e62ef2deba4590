/* What pool.c and placement.c share. */
#pragma once

#include "client-proxy/surrogates/placement_jobs.h"
#include "client-proxy/surrogates/standing_order.h"
#include "client-proxy/surrogates/used_parts.h"

struct pool {
	struct pool_parts parts;
	struct event_queue *event_queue;
	struct tickets *tickets;
	struct surrogate_list *surrogate_list;
	struct orders *orders;
	struct placement_jobs *placement_jobs;
	struct spare_tickets *spares;
	struct staged_reads *reads;
	struct used_parts *used_parts;
	struct standing_order *standing_order;
	bool stopped; /* the modules above are freed, but calls may still arrive */
	struct local_chunks local_chunks;
	struct timer review;
	char *blocked_reason; /* this and the next three are as last reported to the watcher */
	uint64_t room;
	bool room_is_known, is_held;
};

/* Has every module act on what has changed, later in this turn of the loop. */
void pool_review_soon(void *pool);

/* Queues a `room_changed` event if something that it covers has changed, or `regardless`. */
void pool_notify_room(struct pool *pool, bool regardless);
