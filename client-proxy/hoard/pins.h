/* Keeps chosen files and folders on the laptop, and current. */
#pragma once

#include "client-proxy/hoard/pin_set.h"
#include "client-proxy/hoard/planner_thread.h"

/* Older pins come first when not all fit any more. */
#define PINS_SCHEMA "CREATE TABLE pins(age INTEGER PRIMARY KEY, path UNIQUE);"

struct pins;

struct pins *pins_new(const struct hoard_parts *parts, struct planner_thread *planner_thread);

/* Starts nothing more. */
void pins_stop(struct pins *pins);

/* Comes after planner_thread_free. */
void pins_free(struct pins *pins);

bool pins_has(const struct pins *pins, const char *path);

/* A change to the pins. It is copied, but `paths` must last until `done` or pins_cancel. */
struct pin_request {
	const char *const *paths;		 /* ends in NULL */
	void (*saved)(void *context, int error); /* the change holds; `error` is db_commit's */
	void (*progress)(void *context, uint64_t fetched, uint64_t total);
	void (*done)(void *context, const char *why); /* `why` is NULL for success */
	void *context;
};

/* The first is done when the files are fetched, or do not fit; the second when they may be evicted. */
void pins_add(struct pins *pins, const struct pin_request *request);
void pins_remove(struct pins *pins, const struct pin_request *request);

/* Stops calling back the request with this context. A change that was saved stays. */
void pins_cancel(struct pins *pins, const void *context);

struct pins_report {
	const struct pin_set *held; /* the pins in force, or NULL */
	uint64_t limit;		    /* how many bytes of the cache they may take */
	uint64_t pending;	    /* files that are not fetched yet */
};
struct pins_report pins_report(const struct pins *pins);
