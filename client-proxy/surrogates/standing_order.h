/*
 * The laptop's side of the standing order (standing_protocol.h).
 *
 * A laptop can vanish without notice, so the pump's copy of the terms and the tickets is always kept up to
 * date. From the loss of the link until the pump's tickets have been collected, the surrogates' blobs are
 * the pump's to manage: each surrogate is marked `left_to_pump`. Only the pool uses this, on the event loop.
 */
#pragma once

#include "client-proxy/surrogates/staged_reads.h"

struct standing_order;

/* All borrowed. */
struct standing_parts {
	const struct pool_parts *pool;
	struct tickets *tickets;
	struct spare_tickets *spares;
	struct staged_reads *reads;
	const GPtrArray *surrogates;
	task_fn changed; /* should start a timer that calls standing_order_review */
	void *context;
};

struct standing_order *standing_order_new(const struct standing_parts *parts);
void standing_order_free(struct standing_order *order);

/* Acts on all changes in the surrogates, the tickets and the settings. */
void standing_order_review(struct standing_order *order);

void standing_order_link_changed(struct standing_order *order);
void standing_order_follow(struct standing_order *order, const struct mirror_change *change);

/* Handle the bodies of MSG_STANDING_TICKETS, MSG_STANDING_REPORT and MSG_STANDING_STORED. */
void standing_order_take_tickets(struct standing_order *order, struct reader *body);
void standing_order_take_report(struct standing_order *order, struct reader *body);
void standing_order_take_stored(struct standing_order *order, struct reader *body);

/* These implement the functions of placement.h and pool.h that have the like names. */
void standing_order_set_roles(struct standing_order *order, const char *const *paths);
void standing_order_set_fill(struct standing_order *order, uint64_t lease, const GArray *inos);
void standing_order_flush(struct standing_order *order);
enum standing_state standing_order_state(const struct standing_order *order);
