/*
 * The pump's memory of the tickets that it has issued, which lets a second laptop adopt the first one's
 * blobs. All stagers of a process share it.
 *
 * Belongs to the loop's thread, and never blocks: a thread of its own uses the database (ticket_db.h). If
 * that fails, nothing is remembered, and staging goes on without it.
 */
#pragma once

#include "common/base/loop.h"
#include "pump/staging/ticket_db.h"

struct issued_tickets;

/* Borrows `state`. */
struct issued_tickets *issued_tickets_new(struct loop *loop, const char *state);

/* Stores what is still in memory, so it blocks. Every lookup must have ended. Runs loop_drain. */
void issued_tickets_free(struct issued_tickets *issued);

/*
 * Remembers a good ticket, which answers an order that came at the wall time `ordered`. It is on disk about a
 * second later.
 */
void issued_tickets_add(struct issued_tickets *issued, const uint8_t registration[SURROGATE_ID_SIZE],
			const struct order *order, const struct ticket *ticket, int64_t ordered);

/*
 * A lookup lasts as long as its order. If it `claims` the part, the lookups of other registrations wait until
 * it ends, or for a minute. So two laptops that order a part together still have it uploaded once. An urgent
 * order never waits.
 */
struct ticket_lookup;

/* Takes `chunks`, which has an entry for each chunk of the part, or is NULL if there is nothing to adopt. */
typedef void (*ticket_found_fn)(void *context, uint64_t tag, struct issued_chunk *chunks);

/* Calls `found` once with the order's tag, and never before it returns. */
struct ticket_lookup *issued_tickets_look_up(struct issued_tickets *issued,
					     const uint8_t registration[SURROGATE_ID_SIZE],
					     const struct order *order, bool claims, ticket_found_fn found,
					     void *context);

/* Call when the order has ended, after any issued_tickets_add. `found` is not called after this. */
void ticket_lookup_end(struct ticket_lookup *lookup);
