/* Answers MSG_LIST, for all sessions, on a thread of its own. Its functions belong to the loop's thread. */
#pragma once

#include "pump/requests/peer.h"
#include "pump/watch/tracker.h"

struct lists;

struct lists *lists_new(struct loop *loop, struct tracker *tracker, const struct estimator *estimator);

/* Every peer must be closed. Waits for the step in hand; loop_drain then frees what is left. */
void lists_free(struct lists *lists);

/* Returns false if the request is malformed, or the peer has too many in flight. */
bool lists_submit(struct lists *lists, struct peer *peer, uint32_t tag, struct reader *body,
		  bool *background);

/* A peer's queue has got shorter, or a peer has closed. */
void lists_wake(struct lists *lists);
