/* Keeps what one surrogate holds in step with the tickets: unstages, and finds leaked and lost blobs. */
#pragma once

#include "client-proxy/surrogates/surrogate.h"
#include "client-proxy/surrogates/tickets.h"

struct tidier;

/* `changed` is called when it has freed room, or has finished listing. It should only start a timer. */
struct tidier *tidier_new(struct surrogate *surrogate, struct tickets *tickets, task_fn changed,
			  void *context);
void tidier_free(struct tidier *tidier);

/* Starts whatever is due. While the surrogate is `filling`, it holds blobs that have no ticket yet. */
void tidier_review(struct tidier *tidier, bool filling);

/* The surrogate did not have a blob that a ticket names. */
void tidier_missing(struct tidier *tidier, const struct claim *claim);
