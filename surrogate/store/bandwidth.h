/*
 * Holds traffic in one direction to a rate. Below that rate nothing waits. Above it, addresses get
 * equal parts, and so do the clients at one address, however many connections each has open.
 */
#pragma once

#include "common/base/loop.h"

struct bandwidth;

/* One client's traffic, or one address's. Starts zeroed, and outlives its turns. */
struct flow {
	struct flow *parent; /* the address's, for a client's */
	uint64_t finish;     /* virtual time at which its last turn ends */
	unsigned waiting;    /* a client's turns in the queue; for an address, its clients that have any */
};

/* A place in the queue. Starts zeroed. */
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

/* True if the bytes may move now. Otherwise `call` comes from the loop once they may. */
bool bandwidth_ask(struct bandwidth *bandwidth, struct flow *flow, size_t bytes, struct bandwidth_wait *wait,
		   task_fn call, void *context);

/* Leaves the queue without a call. Returns whether it was waiting. */
bool bandwidth_cancel(struct bandwidth_wait *wait);
