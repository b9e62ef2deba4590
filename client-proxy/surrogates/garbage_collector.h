/* Keeps what one surrogate holds in step with the tickets: unstages, and finds leaked and lost blobs. */
#pragma once

#include "client-proxy/surrogates/surrogate.h"
#include "client-proxy/surrogates/tickets.h"

struct garbage_collector;

/* `changed` is called when it has freed room, or has finished listing. It should only start a timer. */
struct garbage_collector *garbage_collector_new(struct surrogate *surrogate, struct tickets *tickets,
						task_fn changed, void *context);
void garbage_collector_free(struct garbage_collector *gc);

/* Starts whatever is due. While the surrogate is `filling`, it holds blobs that have no ticket yet. */
void garbage_collector_review(struct garbage_collector *gc, bool filling);

/* The surrogate did not have a blob that a ticket names. */
void garbage_collector_missing(struct garbage_collector *gc, const struct chunk_ref *ref);
