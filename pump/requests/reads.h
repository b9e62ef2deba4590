/*
 * Answers one session's MSG_READ and MSG_QUERY requests. Each runs on a worker thread, foreground requests
 * first, and none starts while the peer's send queue is long. Call these functions on the loop's thread.
 */
#pragma once

#include "common/base/workers.h"
#include "pump/export/fd_cache.h"
#include "pump/requests/peer.h"

struct reads;

struct reads *reads_new(struct workers *workers, struct export *export, struct fd_cache *fd_cache,
			struct peer *peer, uint64_t device);

/* Drops the queued reads. Those that are running free themselves. */
void reads_free(struct reads *reads);

/*
 * Queues a request, and sets *background from it. Returns false if it is malformed, or too many are queued.
 */
bool reads_submit(struct reads *reads, uint8_t type, uint32_t tag, struct reader *body, bool *background);

/* Call when the peer's send queues have got shorter. */
void reads_wake(struct reads *reads);
