/*
 * Collects the tickets that the pump made while the laptop was away.
 *
 * Each waits in memory until the mirror has its file at that version, and then replaces the stored ticket.
 * Once every folder has been listed again, the rest are stored as unconfirmed, or forgotten if their file is
 * gone. The pump keeps them all until told otherwise, so a crash loses none. Call it on the event loop.
 */
#pragma once

#include "client-proxy/surrogates/spare_tickets.h"

struct collection;

/* One serves one connection. `changed` is called when tickets were stored, and should only start a timer. */
struct collection *collection_new(const struct pool_parts *parts, struct tickets *tickets,
				  struct spare_tickets *spares, task_fn changed, void *context);
void collection_free(struct collection *collection);

/* Handles the body of MSG_STANDING_TICKETS. */
void collection_add(struct collection *collection, struct reader *body);

/* Call when all have come. Stores what it can at once. */
void collection_start(struct collection *collection);

/* Whether it has been started, and no ticket is left waiting. */
bool collection_is_done(const struct collection *collection);

/* Call for each change in the mirror. */
void collection_follow(struct collection *collection, const struct mirror_change *change);
