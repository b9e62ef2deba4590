/*
 * The garbage collector for a bucket. It keeps the packs there consistent with our tickets, and within the
 * quota.
 *
 * It lists the packs at mount, whenever some may be unknown or missing, and once a day. It deletes those that
 * no ticket names, and rewrites those that are mostly dead. When an order waits for room, it rewrites the
 * most wasteful ones. It does one thing at a time, only while no order is in flight, and runs on the event
 * loop.
 */
#pragma once

#include "client-proxy/surrogates/pool.h"
#include "client-proxy/surrogates/surrogate.h"
#include "client-proxy/surrogates/tickets.h"

struct pack_collector;

/* These are like the functions of garbage_collector.h. */
struct pack_collector *pack_collector_new(const struct pool_parts *parts, struct surrogate *surrogate,
					  struct tickets *tickets, task_fn changed, void *context);
void pack_collector_free(struct pack_collector *collector);
void pack_collector_review(struct pack_collector *collector, bool filling);
void pack_collector_missing(struct pack_collector *collector, const struct chunk_ref *ref);
