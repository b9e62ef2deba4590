/*
 * Decides the next order for one part of a file: on which surrogate, who seals, and which chunks.
 *
 * A part has one order in flight at a time, and most need only one. Some first get a check, which is an order
 * that seals nothing. It shows which chunks are unchanged or holes, so that the next order asks for less
 * room, or can go to the laptop. It changes nothing, except that it asks a full bucket for room. It runs on
 * the event loop.
 */
#pragma once

#include "client-proxy/surrogates/orders.h"
#include "client-proxy/surrogates/tickets.h"

/* All borrowed. */
struct part_plan_sources {
	struct db *db;
	struct link *link;
	struct tickets *tickets;
	struct orders *orders;
	const GPtrArray *surrogates;
	const struct local_chunks *local_chunks;
};

struct wanted_part {
	uint64_t ino, size, part;
	bool is_sparse;
	bool checks_only; /* nothing may be sealed */
	bool pump_only;	  /* the laptop may not seal */
	struct chunk_span chunks;
};

enum part_verdict {
	PART_ORDER,
	PART_WAIT,    /* plan->surrogate is the one, but cannot take the order now */
	PART_NO_ROOM, /* on any surrogate */
	PART_CHECKED, /* with `checks_only`: there is nothing to check */
};

enum part_verdict part_plan_make(const struct part_plan_sources *sources, const struct wanted_part *wanted,
				 struct part_plan *plan);
