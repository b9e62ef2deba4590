/* Reads from one surrogate: groups blobs into requests, opens them, and notices when they come late. */
#pragma once

#include "client-proxy/surrogates/pool.h"
#include "client-proxy/surrogates/surrogate.h"
#include "client-proxy/surrogates/tickets.h"

struct fetcher;

struct fetcher_parts {
	struct loop *loop;
	struct workers *workers;
	const struct link *link;
	struct surrogate *surrogate;
	void (*missing)(void *context, const struct claim *claim); /* the surrogate says that it lacks it */
	void *context;
};

struct fetcher *fetcher_new(const struct fetcher_parts *parts);

/* Fails what is under way. Blobs that are with a worker are reported when that is done. */
void fetcher_free(struct fetcher *fetcher);

/* As pool_fetch, for a claim under the surrogate's present lease. */
void fetcher_fetch(struct fetcher *fetcher, const struct claim *claim, bool urgent,
		   const struct fetch_events *events, void *context);

/* Fails what is under way if the surrogate has stopped serving, or has another lease by now. */
void fetcher_review(struct fetcher *fetcher);
