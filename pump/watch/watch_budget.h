/*
 * Decides how many inotify watches the pump may use. The kernel's limit is for all of a user's programs
 * together. So by default a pump takes at most half of it, and takes none once less than a quarter is
 * free, whoever has the rest. `held` is always the number of watches that this pump has now.
 */
#pragma once

#include <limits.h>
#include <stdbool.h>
#include <stdint.h>

#define WATCHES_SHARED UINT_MAX /* in place of a number from --watches */

/* Initialise with `max` set, and the rest zero. */
struct watch_budget {
	unsigned max;
	unsigned granted;   /* watches that may be added before the next count */
	int64_t next_count; /* the user's watches are not counted before this time */
};

/* Whether one more watch may be added. Now and then it counts the user's watches, by reading /proc. */
bool watch_budget_take(struct watch_budget *budget, unsigned held);

/*
 * Call when the kernel refuses a watch that the budget allowed: /proc does not show every process and
 * limit. Returns how many watches the pump should give back.
 */
unsigned watch_budget_exhausted(struct watch_budget *budget, unsigned held);

/* The name of the kernel's setting that limits this process's watches, for a message. */
const char *watch_limit_name(void);
