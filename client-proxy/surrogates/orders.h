/*
 * Sends staging orders to the pump, and matches its tickets to them (see staging_protocol.h).
 *
 * An order asks the pump to upload one part of a file to a surrogate. This module limits how many are in
 * flight, and first tells the pump about each surrogate that they name. It runs on the event loop.
 */
#pragma once

#include "client-proxy/link/link.h"
#include "client-proxy/surrogates/surrogate.h"
#include "common/proto/staging_protocol.h"

struct orders;

/* An order in flight. This module owns it, and frees it when the ticket_fn returns. */
struct sent_order {
	uint64_t tag, lease;
	uint64_t ino, version, size, part;
	uint64_t cost; /* an upper bound */
	bool cancelled;
};

/* Called once for each order. If the link goes down first, the ticket is TICKET_CANCELLED. */
typedef void (*ticket_fn)(void *context, const struct sent_order *sent, const struct ticket *ticket);

struct orders *orders_new(struct loop *loop, struct link *link, ticket_fn ended, void *context);
void orders_free(struct orders *orders);

/* Whether the link is up and the window has room for another order. */
bool orders_may_place(const struct orders *orders, bool urgent);

/* Fills in the order's tag and lease, and sends it when the loop's turn ends. */
const struct sent_order *orders_place(struct orders *orders, struct surrogate *surrogate, struct order *order,
				      uint64_t ino, uint64_t cost);

/* Asks the pump to give up the order. The ticket_fn is still called for it. */
void orders_cancel(struct orders *orders, const struct sent_order *sent);

/* An upper bound on the quota that the orders in flight under `lease` will take. */
uint64_t orders_cost(const struct orders *orders, uint64_t lease);

/* Tells the pump of leases that have ended, and of a new cap on the rate. */
void orders_review(struct orders *orders, const GPtrArray *surrogates, uint64_t rate);

/* Call when the link goes down. Ends every order, since the pump forgets them. */
void orders_link_lost(struct orders *orders);

/* Handles the body of MSG_TICKET. */
void orders_take_tickets(struct orders *orders, struct reader *body);
