/* Reads from one surrogate: groups blobs into requests, opens them, and notices when they come late. */
#pragma once

#include "client-proxy/surrogates/pool.h"
#include "client-proxy/surrogates/surrogate.h"
#include "client-proxy/surrogates/tickets.h"

struct downloader;

struct downloader_parts {
	struct loop *loop;
	struct workers *workers;
	const struct link *link;
	struct surrogate *surrogate;
	void (*missing)(void *context, const struct chunk_ref *ref); /* the surrogate says that it lacks it */
	void *context;
};

struct downloader *downloader_new(const struct downloader_parts *parts);

/* Fails what is under way. Blobs that are with a worker are reported when that is done. */
void downloader_free(struct downloader *downloader);

/* As pool_fetch, for a claim under the surrogate's present lease. */
void downloader_fetch(struct downloader *downloader, const struct chunk_ref *ref, bool urgent,
		      const struct fetch_events *events, void *context);

/* Fails what is under way if the surrogate has stopped serving, or has another lease by now. */
void downloader_review(struct downloader *downloader);
