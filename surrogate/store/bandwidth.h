/*
 * A rate limiter with fair queuing, for traffic in one direction. Below the rate nothing waits. Above it,
 * addresses get equal shares, and so do the clients at one address, however many connections each has
 * open. Use it on the loop's thread.
 */
#pragma once

#include "common/base/loop.h"

struct bandwidth;

/* One client's traffic, or one address's. Starts zeroed, and must outlive its waits. */
struct flow {
	struct flow *parent; /* the address's, for a client's */
	uint64_t finish;     /* virtual time at which its last request ends */
	unsigned waiting;    /* a client's queued waits; for an address, its clients that have any */
};

/* A request for bandwidth that waits in the queue. Embedded in its owner, and starts zeroed. */
struct bandwidth_wait {
	GSequenceIter *place; /* NULL unless it waits */
	struct flow *flow;
	uint64_t start;
	size_t bytes;
	task_fn call;
	void *context;
};

/* With a rate of 0, everything passes. */
struct bandwidth *bandwidth_new(struct loop *loop, uint64_t bytes_per_second);
void bandwidth_free(struct bandwidth *bandwidth);

/*
 * Returns true if the bytes may be transferred now. Otherwise queues `wait`, and calls `call` once they
 * may.
 */
bool bandwidth_ask(struct bandwidth *bandwidth, struct flow *flow, size_t bytes, struct bandwidth_wait *wait,
		   task_fn call, void *context);

/* Removes `wait` from the queue without calling it. Returns whether it was queued. */
bool bandwidth_cancel(struct bandwidth_wait *wait);
