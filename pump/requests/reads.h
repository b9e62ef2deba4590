/* Answers one session's MSG_READ on workers, foreground first. Belongs to the loop's thread. */
#pragma once

#include "common/base/workers.h"
#include "pump/export/fd_cache.h"
#include "pump/requests/peer.h"

struct reads;

struct reads *reads_new(struct workers *workers, struct export *export, struct fd_cache *fd_cache,
			struct peer *peer, uint64_t device);

/* Reads that are under way clean up after themselves. */
void reads_free(struct reads *reads);

/* Returns false if the request is malformed, or too many are in flight. */
bool reads_submit(struct reads *reads, uint32_t tag, struct reader *body, bool *background);

/* The peer's queues have got shorter. */
void reads_wake(struct reads *reads);
