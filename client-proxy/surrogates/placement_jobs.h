/* The files that are being staged: cuts them into orders, picks a surrogate for each, and keeps tickets. */
#pragma once

#include "client-proxy/surrogates/event_queue.h"
#include "client-proxy/surrogates/orders.h"
#include "client-proxy/surrogates/tickets.h"

struct placer;

struct placer_parts {
	struct db *db;
	struct tickets *tickets;
	struct orders *orders;
	struct notices *notices;
	const GPtrArray *surrogates;
};

struct placer *placer_new(const struct placer_parts *parts);
void placer_free(struct placer *placer);

/* As their namesakes in placement.h. */
int placer_stage(struct placer *placer, uint64_t ino, bool urgent);
void placer_drop(struct placer *placer, uint64_t ino);
uint64_t placer_room(const struct placer *placer);
uint64_t placer_used(const struct placer *placer);
bool placer_is_settled(const struct placer *placer);
struct placement_totals placer_totals(const struct placer *placer);

bool placer_is_pending(const struct placer *placer, uint64_t ino);

/* The ailing surrogate that alone has room for what waits, or NULL. */
const struct surrogate *placer_obstacle(const struct placer *placer);

/* Places what orders it can. Call it after anything has changed. */
void placer_review(struct placer *placer);

/* Takes the answer to an order. */
void placer_take_ticket(struct placer *placer, const struct errand *errand, const struct ticket *ticket);

/* The file's content has changed, or it has gone. Returns whether that touched anything. */
bool placer_outdate(struct placer *placer, uint64_t ino);
