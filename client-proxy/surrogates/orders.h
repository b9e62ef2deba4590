/* The orders that are with the pump: a bounded window of them, and the targets that they name. */
#pragma once

#include "client-proxy/link/link.h"
#include "client-proxy/surrogates/surrogate.h"
#include "common/proto/staging_protocol.h"

struct orders;

/* What is remembered of an order until its ticket comes. */
struct sent_order {
	uint64_t tag, lease;
	uint64_t ino, version, size, part;
	uint64_t cost; /* at most */
	bool cancelled;
};

/* Called once for each order. If the link goes down first, the ticket is a cancelled one. */
typedef void (*ticket_fn)(void *context, const struct sent_order *sent, const struct ticket *ticket);

struct orders *orders_new(struct loop *loop, struct link *link, ticket_fn ended, void *context);
void orders_free(struct orders *orders);

/* Whether the link is up and the window has room for another order. */
bool orders_may_place(const struct orders *orders, bool urgent);

/* Fills in the order's tag and lease, and sends it when the loop's turn ends. */
const struct sent_order *orders_place(struct orders *orders, struct surrogate *surrogate, struct order *order,
				      uint64_t ino, uint64_t cost);
void orders_cancel(struct orders *orders, const struct sent_order *sent);

/* The most that the orders under a lease will cost. */
uint64_t orders_cost(const struct orders *orders, uint64_t lease);

/* Tells the pump of leases that have ended, and of a new cap on the rate. */
void orders_review(struct orders *orders, const GPtrArray *surrogates, uint64_t rate);

/* Ends every order, since the pump has forgotten them. */
void orders_link_lost(struct orders *orders);

/* Takes the body of MSG_TICKET. */
void orders_take_tickets(struct orders *orders, struct reader *body);
