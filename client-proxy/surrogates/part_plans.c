#include "client-proxy/surrogates/part_plans.h"

#include "client-proxy/surrogates/distance.h"
#include "common/proto/estimates.h"

#define SAME_DISTANCE MILLISECOND /* within this, the surrogate that was added first counts as nearer */

struct part_candidate {
	struct part_plan plan;
	bool has_ticket, is_unconfirmed;
	bool may_check; /* a check could lower the plan's cost */
};

static void appraise(const struct part_plan_sources *sources, const struct wanted_part *wanted,
		     const GArray *rows, struct surrogate *surrogate, struct part_candidate *candidate)
{
	struct staged_part staged;
	bool by_chunk = link_has_feature(sources->link, FEATURE_DELTAS);
	staged_part_init(&staged, wanted->size, wanted->part, STAGED_NOTHING);
	candidate->has_ticket = false;
	TICKET_ROWS_EACH(row, rows)
		if (by_chunk && row->lease == surrogate->lease) {
			ticket_row_load(sources->db, row, wanted->part, &staged);
			candidate->has_ticket = true;
		}
	candidate->is_unconfirmed = !staged.confirmed;
	candidate->may_check = candidate->has_ticket ? !staged.confirmed : by_chunk && wanted->is_sparse;
	candidate->plan.surrogate = surrogate;
	candidate->plan.is_local = false;
	candidate->plan.cost = staged_part_requests(&staged, wanted->size, candidate->plan.requests);
	for (unsigned i = 0; i < part_chunks(wanted->size, wanted->part); i++) {
		if (!candidate->plan.requests[i].flags ||
		    (i >= wanted->chunks.first && i < wanted->chunks.end))
			continue;
		candidate->plan.requests[i].flags = 0;
		candidate->plan.cost -= placement_estimate(part_chunk_size(wanted->size, wanted->part, i));
	}
}

/* Prefers a healthy surrogate, then one that has some of the part already, and then the nearest. */
static bool is_better(const struct part_candidate *candidate, const struct part_candidate *best)
{
	const struct surrogate *own = candidate->plan.surrogate, *other = best->plan.surrogate;
	if (!other || surrogate_is_degraded(own) != surrogate_is_degraded(other))
		return !other || surrogate_is_degraded(other);
	if (candidate->has_ticket != best->has_ticket)
		return candidate->has_ticket;
	return surrogate_distance(own) < surrogate_distance(other) - SAME_DISTANCE;
}

/*
 * Finds the best surrogate that has room, or may have after a check. Orders in flight are not counted: most
 * cost less than their estimate, so it is better to wait for them than to use a farther surrogate.
 */
static void choose(const struct part_plan_sources *sources, const struct wanted_part *wanted,
		   struct part_candidate *best)
{
	g_autoptr(GArray) rows = ticket_rows_of_part(sources->db, wanted->ino, wanted->part);
	*best = (struct part_candidate){0};
	for (guint i = 0; i < sources->surrogates->len; i++) {
		struct surrogate *surrogate = sources->surrogates->pdata[i];
		struct lease_usage usage = tickets_usage(sources->tickets, surrogate->lease);
		struct part_candidate candidate;
		if (!usage.counted)
			continue;
		appraise(sources, wanted, rows, surrogate, &candidate);
		bool has_room = usage.cost + candidate.plan.cost <= surrogate->terms.quota;
		if ((candidate.may_check || (has_room && !wanted->checks_only)) &&
		    is_better(&candidate, best))
			*best = candidate;
	}
}

/* Unlike `choose`, this counts orders in flight and unwanted blobs. */
static bool has_room_now(const struct part_plan_sources *sources, const struct part_plan *plan)
{
	struct lease_usage usage = tickets_usage(sources->tickets, plan->surrogate->lease);
	uint64_t ordered = orders_cost(sources->orders, plan->surrogate->lease);
	const struct bucket *bucket = plan->surrogate->bucket;
	if (bucket && (plan->surrogate->pump_worked || !bucket_has_room(bucket, ordered + plan->cost)))
		return false;
	return usage.cost + usage.unwanted + ordered + plan->cost <= plan->surrogate->terms.quota;
}

/* Narrows the plan to the chunks that the laptop holds, if it holds any and is the nearer. */
static bool plan_locally(const struct part_plan_sources *sources, const struct wanted_part *wanted,
			 struct part_plan *plan)
{
	const struct local_chunks *chunks = sources->local_chunks;
	if (wanted->pump_only || !chunks->has || !link_has_feature(sources->link, FEATURE_DELTAS) ||
	    !laptop_is_nearer(surrogate_distance(plan->surrogate),
			      latency_estimate(link_latency(sources->link))))
		return false;
	struct part_plan local = {.surrogate = plan->surrogate, .is_local = true};
	for (unsigned i = 0; i < part_chunks(wanted->size, wanted->part); i++) {
		if (!plan->requests[i].flags ||
		    !chunks->has(chunks->context, wanted->ino, wanted->part * PART_CHUNKS_MAX + i))
			continue;
		local.requests[i].flags = WANT_SEALED;
		local.cost += surrogate_charge(blob_size_max(part_chunk_size(wanted->size, wanted->part, i)));
	}
	if (local.cost)
		*plan = local;
	return local.cost;
}

static void allow_adoption(const struct part_plan_sources *sources, const struct wanted_part *wanted,
			   struct part_plan *plan)
{
	if (plan->is_local || !link_has_feature(sources->link, FEATURE_ADOPTION) ||
	    !surrogate_may_adopt(plan->surrogate))
		return;
	for (unsigned i = 0; i < part_chunks(wanted->size, wanted->part); i++)
		if (plan->requests[i].flags & WANT_SEALED)
			plan->requests[i].flags |= MAY_ADOPT;
}

enum part_verdict part_plan_make(const struct part_plan_sources *sources, const struct wanted_part *wanted,
				 struct part_plan *plan)
{
	struct part_candidate best;
	choose(sources, wanted, &best);
	const struct surrogate *surrogate = best.plan.surrogate;
	if (!surrogate)
		return wanted->checks_only ? PART_CHECKED : PART_NO_ROOM;
	*plan = best.plan;
	if (surrogate->state != SURROGATE_ACTIVE || surrogate->paused || surrogate->listing)
		return PART_WAIT;
	bool may_seal = !wanted->checks_only && has_room_now(sources, plan);
	if (!may_seal && !best.may_check) {
		if (surrogate->bucket)
			bucket_want_room(surrogate->bucket, plan->cost);
		return PART_WAIT;
	}
	if (may_seal && (!plan_locally(sources, wanted, plan) || !best.is_unconfirmed)) {
		allow_adoption(sources, wanted, plan);
		return PART_ORDER;
	}
	*plan = best.plan;
	plan->cost = 0;
	for (unsigned i = 0; i < part_chunks(wanted->size, wanted->part); i++)
		plan->requests[i].flags &= ~WANT_SEALED;
	return PART_ORDER;
}
