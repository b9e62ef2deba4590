/*
 * Sends staging orders to the pump, and matches its tickets to them (see staging_protocol.h).
 *
 * An order asks the pump to upload one part of a file to a surrogate. This module limits how many are in
 * flight, and first tells the pump about each surrogate that they name. An order for chunks that the laptop
 * holds can go to local_stager.h instead, and is answered in the same way. It runs on the event loop.
 */
#pragma once

#include "client-proxy/surrogates/local_stager.h"

struct orders;

/* An order in flight. This module owns it, and frees it when the ticket_fn returns. */
struct sent_order {
	uint64_t tag, lease;
	uint64_t ino, version, size, part;
	uint64_t cost; /* an upper bound */
	bool is_local, cancelled;
	uint64_t id; /* this and `path` are set only for a local order */
	char *path;
};

/* Called once for each order. If the link goes down first, the pump's are TICKET_CANCELLED. */
typedef void (*ticket_fn)(void *context, const struct sent_order *sent, const struct ticket *ticket);

/* Borrows `surrogates` and `local_chunks`. Free it before any surrogate. */
struct orders *orders_new(const struct pool_parts *parts, const GPtrArray *surrogates,
			  const struct local_chunks *local_chunks, ticket_fn ended, void *context);
void orders_free(struct orders *orders);

/* Whether the link is up and the window has room for another order. */
bool orders_may_place(const struct orders *orders, bool urgent);

/* How one part is to be staged. */
struct part_plan {
	struct surrogate *surrogate;
	bool is_local; /* the laptop seals the chunks, and not the pump */
	uint64_t cost; /* the most that their blobs can take; 0 if none is to be sealed */
	struct chunk_request requests[PART_CHUNKS_MAX]; /* a pump of the first release seals every chunk */
};

/* Fills in the order's tag and lease, and sends it when the loop's turn ends. */
const struct sent_order *orders_place(struct orders *orders, const struct part_plan *plan,
				      struct order *order, uint64_t ino);

/* Asks the pump to give up the order. The ticket_fn is still called for it. */
void orders_cancel(struct orders *orders, const struct sent_order *sent);

/* An upper bound on the quota that the orders in flight under `lease` will take. */
uint64_t orders_cost(const struct orders *orders, uint64_t lease);

/* Whether any order is in flight under `lease`. */
bool orders_in_flight(const struct orders *orders, uint64_t lease);

/*
 * Ends what is under way for leases that have ended, and passes on the cap on the rate. Call it before a
 * surrogate that has left is freed.
 */
void orders_review(struct orders *orders, uint64_t rate);

/* Call when the link goes down. Ends the pump's orders, since it forgets them. */
void orders_link_lost(struct orders *orders);

/* Handles the body of MSG_TICKET, or with `by_chunk` of MSG_CHUNK_TICKET. */
void orders_take_tickets(struct orders *orders, struct reader *body, bool by_chunk);
