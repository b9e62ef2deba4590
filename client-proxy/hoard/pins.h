/* Keeps chosen files and folders on the laptop, and current. Serves `pin` and `unpin`. */
#pragma once

#include "client-proxy/commands/lookup.h"
#include "client-proxy/hoard/planner_thread.h"

/* Older pins come first when not all fit any more. */
#define PINS_SCHEMA "CREATE TABLE pins(age INTEGER PRIMARY KEY, path UNIQUE);"

struct pins;

struct pins *pins_new(const struct staging_parts *parts, struct planner_thread *planner_thread,
		      struct lookups *lookups);

/* Starts nothing more. */
void pins_stop(struct pins *pins);

/* Comes after planner_thread_free. */
void pins_free(struct pins *pins);
