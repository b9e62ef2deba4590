/*
 * Carries out one plan for one lease of an absent device: it gives orders to a stager, and stores the
 * tickets.
 *
 * A part that has blobs is first compared, and then only its gaps are sealed. So the cost of an order is
 * known before it is placed, and the quota holds.
 */
#pragma once

#include "pump/staging/stager.h"
#include "pump/standing/away_plan.h"
#include "pump/standing/lease_keeper.h"

struct refill;

struct refill_outcome {
	int error; /* of an upload, the surrogate or the order's database */
	bool sealed_any;
	bool is_unfinished; /* some file changed or was out of reach while it was read */
};

/* All borrowed. They must outlive the refill. */
struct refill_parts {
	struct loop *loop;
	const struct stager_host *stager_host;
	struct order_store *store;
	const struct target *target;
	struct lease_keeper *keeper; /* which has just checked the surrogate */
	const struct away_plan *plan;
	bool may_adopt;
	/* Called once, from the loop. It may free the refill. */
	void (*ended)(void *context, struct refill_outcome outcome);
	void *context;
};

struct refill *refill_start(const struct refill_parts *parts);

/* Cancels the orders under way. If the keeper is making room, free that too. */
void refill_free(struct refill *refill);

/* Call when the file was written to. Its tickets under way are not stored, whatever its version. */
void refill_doubt(struct refill *refill, uint64_t id);
