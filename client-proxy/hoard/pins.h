/*
 * Pins: paths whose files are kept in the laptop's cache and up to date, so that they can be read offline.
 *
 * This module owns the table `pins`. It expands the paths into files (pin_set.h), protects those from
 * eviction and has them fetched (pin_queue.h). It does so again when the mirror changes below a pin. Call it
 * on the event loop.
 */
#pragma once

#include "client-proxy/hoard/pin_set.h"
#include "client-proxy/hoard/planner_thread.h"

/* `age` orders the pins. When they no longer all fit in the cache, the older ones win. */
#define PINS_SCHEMA "CREATE TABLE pins(age INTEGER PRIMARY KEY, path UNIQUE);"

struct pins;

/* Blocks while it expands the stored pins, so that they are protected before the first read. */
struct pins *pins_new(const struct hoard_parts *parts, struct planner_thread *planner_thread);

/* Starts no more walks or fetches. */
void pins_stop(struct pins *pins);

/* Call it after planner_thread_free, since a walk may be running on that thread. */
void pins_free(struct pins *pins);

/* Whether exactly this path is pinned. */
bool pins_has(const struct pins *pins, const char *path);

/* A request to pin or unpin. It is copied, but `paths` must stay valid until `done` or pins_cancel. */
struct pin_request {
	const char *const *paths;		 /* ends in NULL */
	void (*saved)(void *context, int error); /* it is in force; `error` is from db_commit */
	void (*progress)(void *context, uint64_t fetched, uint64_t total);
	void (*done)(void *context, const char *why); /* `why` is NULL for success */
	void *context;
	uint64_t total; /* start it at 0; the most bytes that it has had to wait for */
};

/*
 * Pins the paths. `done` is called when the files have been fetched, or cannot be, or do not fit. A request
 * with no `progress` does not wait for the files.
 */
void pins_add(struct pins *pins, const struct pin_request *request);

/* Unpins the paths. `done` is called when the cache is free to evict their files. */
void pins_remove(struct pins *pins, const struct pin_request *request);

/* Makes no more callbacks for the request with this context. A change that was saved is not undone. */
void pins_cancel(struct pins *pins, const void *context);

struct pins_report {
	const struct pin_set *held; /* the pins in force, or NULL */
	uint64_t limit;		    /* how many bytes of the cache they may take */
	uint64_t pending;	    /* files that are not fetched yet */
};
struct pins_report pins_report(const struct pins *pins);

/* How much of the pinned files is being fetched or waits for it. */
uint64_t pins_bytes_left(struct pins *pins);
