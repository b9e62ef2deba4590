/*
 * Tracks the files that are being staged, with one job for each.
 *
 * A job splits its file into parts, plans an order for each (part_plans.h), places it (orders.h) and stores
 * the ticket that comes back (tickets.h). Its outcome goes to the event queue. Only the pool uses this, on
 * the event loop.
 */
#pragma once

#include "client-proxy/surrogates/event_queue.h"
#include "client-proxy/surrogates/part_plans.h"
#include "client-proxy/surrogates/spare_tickets.h"

struct placement_jobs;

/* Borrows its arguments. */
struct placement_jobs *placement_jobs_new(const struct part_plan_sources *parts, struct spare_tickets *spares,
					  struct event_queue *event_queue);
void placement_jobs_free(struct placement_jobs *jobs);

/* These implement the functions of the same names in placement.h. */
int placement_jobs_stage(struct placement_jobs *jobs, uint64_t ino, bool urgent);
uint64_t placement_jobs_limit(struct placement_jobs *jobs, uint64_t ino, uint64_t cost, bool follows_use);
void placement_jobs_drop(struct placement_jobs *jobs, uint64_t ino);
uint64_t placement_jobs_room(const struct placement_jobs *jobs);
uint64_t placement_jobs_used(const struct placement_jobs *jobs);
bool placement_jobs_room_is_known(const struct placement_jobs *jobs);
struct placement_totals placement_jobs_totals(const struct placement_jobs *jobs);

/*
 * Starts a job that only confirms the file's tickets, and uploads nothing. Its one possible event is
 * `staged`. Returns false if enough is under way.
 */
bool placement_jobs_check(struct placement_jobs *jobs, uint64_t ino);

/* Whether the file has a job. */
bool placement_jobs_is_pending(const struct placement_jobs *jobs, uint64_t ino);

/* The degraded surrogate that the jobs are waiting for, because no other has room; or NULL. */
const struct surrogate *placement_jobs_blocker(const struct placement_jobs *jobs);

/* Sends as many orders as it can. Call it after any change in the pool. */
void placement_jobs_review(struct placement_jobs *jobs);

/* Handles the pump's answer to an order. */
void placement_jobs_take_ticket(struct placement_jobs *jobs, const struct sent_order *sent,
				const struct ticket *ticket);

/* Call when the file's content has changed or it was deleted. Fails its job, and returns whether it had one.
 */
bool placement_jobs_outdate(struct placement_jobs *jobs, uint64_t ino);

/* See placement_spare_link. It takes effect at the next placement_jobs_review. */
void placement_jobs_spare_link(struct placement_jobs *jobs, bool spare);
bool placement_jobs_is_held(const struct placement_jobs *jobs);
