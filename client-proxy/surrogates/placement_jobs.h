/*
 * Tracks the files that are being staged, with one job for each.
 *
 * A job splits its file into parts, picks a surrogate for each part, sends the pump an order for it
 * (orders.h) and stores the ticket that comes back (tickets.h). Its outcome goes to the event queue. Only
 * pool.c uses this, on the event loop.
 */
#pragma once

#include "client-proxy/surrogates/event_queue.h"
#include "client-proxy/surrogates/orders.h"
#include "client-proxy/surrogates/tickets.h"

struct placement_jobs;

/* All borrowed. */
struct placement_jobs_parts {
	struct db *db;
	struct tickets *tickets;
	struct orders *orders;
	struct event_queue *event_queue;
	const GPtrArray *surrogates;
};

struct placement_jobs *placement_jobs_new(const struct placement_jobs_parts *parts);
void placement_jobs_free(struct placement_jobs *jobs);

/* These implement the functions of the same names in placement.h. */
int placement_jobs_stage(struct placement_jobs *jobs, uint64_t ino, bool urgent);
void placement_jobs_drop(struct placement_jobs *jobs, uint64_t ino);
uint64_t placement_jobs_room(const struct placement_jobs *jobs);
uint64_t placement_jobs_used(const struct placement_jobs *jobs);
bool placement_jobs_room_is_known(const struct placement_jobs *jobs);
struct placement_totals placement_jobs_totals(const struct placement_jobs *jobs);

/* Whether the file has a job. */
bool placement_jobs_is_pending(const struct placement_jobs *jobs, uint64_t ino);

/* The degraded surrogate that the jobs are waiting for, because no other has room; or NULL. */
const struct surrogate *placement_jobs_blocker(const struct placement_jobs *jobs);

/* Sends as many orders as it can. Call it after any change in the pool. */
void placement_jobs_review(struct placement_jobs *jobs);

/* Handles the pump's answer to an order. */
void placement_jobs_take_ticket(struct placement_jobs *jobs, const struct sent_order *sent,
				const struct ticket *ticket);

/*
 * Call when the file's content has changed or it was deleted. Deletes its tickets and fails its job. Returns
 * whether it had either.
 */
bool placement_jobs_outdate(struct placement_jobs *jobs, uint64_t ino);
