/*
 * Keeps the blobs on one surrogate consistent with our tickets.
 *
 * It unstages the blobs that are no longer wanted. When the surrogate's count of blobs differs from ours, it
 * lists them and compares: a blob without a ticket is unstaged, and a ticket without its blob is deleted. It
 * does neither while the surrogate is left to the pump. It runs on the event loop, with one HTTP request at a
 * time.
 */
#pragma once

#include "client-proxy/surrogates/surrogate.h"
#include "client-proxy/surrogates/tickets.h"

struct garbage_collector;

/* `changed` is called when an unstage or list request ends. It should only start a timer. */
struct garbage_collector *garbage_collector_new(struct surrogate *surrogate, struct tickets *tickets,
						task_fn changed, void *context);
void garbage_collector_free(struct garbage_collector *gc);

/*
 * Starts the next request, if one is due. `filling` says that orders are in flight. The surrogate then holds
 * blobs that have no ticket yet, so nothing is compared.
 */
void garbage_collector_review(struct garbage_collector *gc, bool filling);

/* Call when the surrogate did not have a blob that a ticket names. */
void garbage_collector_missing(struct garbage_collector *gc, const struct chunk_ref *ref);
