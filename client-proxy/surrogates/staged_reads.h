/*
 * Reads chunks by their tickets, which implements pool_fetch. A blob goes to its surrogate's downloader, and
 * zeroes need no request. If the ticket is unconfirmed, the pump is first asked for the digests of that one
 * part, and all reads of the part wait for the same answer. It measures each surrogate's bandwidth, and
 * leaves a read to the pump if that should be quicker. It runs on the event loop.
 */
#pragma once

#include "client-proxy/surrogates/spare_tickets.h"
#include "client-proxy/surrogates/surrogate_list.h"

struct staged_reads;

/* Borrows its arguments. `changed` is called when tickets have changed, and should only start a timer. */
struct staged_reads *staged_reads_new(const struct pool_parts *parts, struct tickets *tickets,
				      struct spare_tickets *spares, struct surrogate_list *list,
				      task_fn changed, void *context);

/* Fails the reads that wait for the pump. */
void staged_reads_free(struct staged_reads *reads);

/* While tickets are expected from the pump, a read that has no confirmed one waits for them. */
void staged_reads_hold(struct staged_reads *reads, bool holds);

bool staged_reads_fetch(struct staged_reads *reads, const struct pool_read *read, int64_t *pump_time);
