/*
 * Streams an op's data to the pump, which keeps it in its spool until the change itself arrives. The amount
 * that is queued or not yet acknowledged is limited, so the sender calls upload_continue repeatedly. A range
 * that the desktop has already (delta.h) is sent as a reference, and counts as its full size.
 */
#pragma once

#include "client-proxy/link/link.h"
#include "client-proxy/writeback/delta.h"
#include "common/base/rate_limit.h"

/* The progress of the current upload. There is one for each connection, and it starts zeroed. */
struct op_upload {
	struct op *op; /* NULL between ops */
	unsigned extent;
	uint64_t within;	 /* bytes sent of that extent */
	uint64_t sent;		 /* of this op */
	uint64_t total, spooled; /* bytes sent and acknowledged on this connection */
	struct rate_limit limit;
};

/* Starts on `op`, skipping the first `held` bytes, which the pump has from an earlier connection. */
void upload_start(struct op_upload *upload, struct op *op, uint64_t held);

/*
 * How many bytes an op sends. A pump of the first release cannot punch, so it gets the op's zeroes as data.
 * They go last, so that the start of an upload is the same for every pump, and any can resume it.
 */
uint64_t upload_size(const struct extents *extents, const struct link *link);

/* Queues more data. Returns 0 once all is queued, -EAGAIN if no more can be queued yet, or -EIO. */
int upload_continue(struct op_upload *upload, struct link *link, struct deltas *deltas);

/*
 * Queues all the data of a small op that overtakes the upload, and returns 0. Returns -EAGAIN, having queued
 * nothing, if there is no room yet; or -EIO.
 */
int upload_insert(struct op_upload *upload, struct link *link, struct op *op);
