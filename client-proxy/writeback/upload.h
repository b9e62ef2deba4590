/* Streams an op's data to the pump's spool, no faster than the pump takes it. */
#pragma once

#include "client-proxy/link/link.h"
#include "client-proxy/writeback/op.h"

/* One for each connection; starts zeroed. */
struct op_upload {
	struct op *op; /* NULL between ops */
	unsigned extent;
	uint64_t within;	 /* bytes sent of that extent */
	uint64_t sent;		 /* of this op */
	uint64_t total, spooled; /* on this connection */
};

/* The pump holds the first `held` bytes already. */
void upload_start(struct op_upload *upload, struct op *op, uint64_t held);

/* Returns 0 once all is on its way, -EAGAIN when there is no room for more yet, or -EIO. */
int upload_continue(struct op_upload *upload, struct link *link);
