/* The files that are being staged: cuts them into orders, picks a surrogate for each, and keeps tickets. */
#pragma once

#include "client-proxy/surrogates/event_queue.h"
#include "client-proxy/surrogates/orders.h"
#include "client-proxy/surrogates/tickets.h"

struct placement_jobs;

struct placement_jobs_parts {
	struct db *db;
	struct tickets *tickets;
	struct orders *orders;
	struct event_queue *event_queue;
	const GPtrArray *surrogates;
};

struct placement_jobs *placement_jobs_new(const struct placement_jobs_parts *parts);
void placement_jobs_free(struct placement_jobs *jobs);

/* As their namesakes in placement.h. */
int placement_jobs_stage(struct placement_jobs *jobs, uint64_t ino, bool urgent);
void placement_jobs_drop(struct placement_jobs *jobs, uint64_t ino);
uint64_t placement_jobs_room(const struct placement_jobs *jobs);
uint64_t placement_jobs_used(const struct placement_jobs *jobs);
bool placement_jobs_room_is_known(const struct placement_jobs *jobs);
struct placement_totals placement_jobs_totals(const struct placement_jobs *jobs);

bool placement_jobs_is_pending(const struct placement_jobs *jobs, uint64_t ino);

/* The ailing surrogate that alone has room for what waits, or NULL. */
const struct surrogate *placement_jobs_blocker(const struct placement_jobs *jobs);

/* Places what orders it can. Call it after anything has changed. */
void placement_jobs_review(struct placement_jobs *jobs);

/* Takes the answer to an order. */
void placement_jobs_take_ticket(struct placement_jobs *jobs, const struct sent_order *sent,
				const struct ticket *ticket);

/* The file's content has changed, or it has gone. Returns whether that touched anything. */
bool placement_jobs_outdate(struct placement_jobs *jobs, uint64_t ino);
