/*
 * The lister: answers MSG_LIST for all sessions, on one thread of its own. It works in short steps under the
 * tracker lock, foreground requests first, and pauses a request while its peer's send queue is long.
 *
 * Call these functions on the loop's thread.
 */
#pragma once

#include "pump/requests/peer.h"
#include "pump/watch/tracker.h"

struct lists;

struct lists *lists_new(struct loop *loop, struct tracker *tracker, const struct estimator *estimator);

/* Close every peer first. Waits for the running step, and loop_drain then frees what is left. */
void lists_free(struct lists *lists);

/*
 * Queues a request, and sets *background from it. Returns false if it is malformed, or the peer has too many
 * in flight.
 */
bool lists_submit(struct lists *lists, struct peer *peer, uint32_t tag, struct reader *body,
		  bool *background);

/* Call when a peer's send queue has got shorter, or a peer has closed. */
void lists_wake(struct lists *lists);
