/*
 * Asks the pump where the blocks of one window lie in the possible bases.
 *
 * The pump searches a stretch of a few megabytes at a time, so the caller says where the data is likely to
 * be. The likeliest place gets the signatures of all blocks. If that finds nothing, or would cost too much,
 * the places are probed with a few blocks each, and the best one gets them all. A search that finds nothing
 * stays within the window's allowance. Call everything on the event loop.
 */
#pragma once

#include "client-proxy/writeback/bases.h"
#include "client-proxy/writeback/delta_window.h"

struct delta_search;

/* Borrows its arguments. The window must have been signed by the time of delta_search_start. */
struct delta_search *delta_search_new(struct queries *queries, struct bases *bases,
				      struct delta_window *window);
void delta_search_free(struct delta_search *search); /* not between the start and `done` */

/* Adds a place where the window's first byte may lie, the likeliest first. It may be outside the base. */
void delta_search_add(struct delta_search *search, const struct base *base, int64_t offset);

/* Adds the rest of the base, as far as there is room for more places. */
void delta_search_add_rest(struct delta_search *search, const struct base *base);

enum search_start {
	START_WITH_ALL_BLOCKS, /* the window before was found there */
	START_WITH_ALL_IF_CHEAP,
	START_WITH_PROBES,
};

/* Adds what it finds to the window's matches, and calls `done`, perhaps inside this call. */
void delta_search_start(struct delta_search *search, enum search_start start, task_fn done, void *context);

/* The base that the matches refer to, if there are any. */
struct base delta_search_base(const struct delta_search *search);
