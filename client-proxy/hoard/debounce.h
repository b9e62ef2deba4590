/*
 * Holds back a changed file until it has been quiet for the time in the setting staging.settle, so that a
 * file that is still being written is not staged again and again. Runs on the event loop.
 */
#pragma once

#include "client-proxy/settings/settings.h"

struct debounce;

/*
 * `quiet` is called for each file that has become quiet. When too many files change to time each one, the
 * rest share one timer, and `quiet` is called once for them all with an `ino` of 0.
 */
struct debounce *debounce_new(struct loop *loop, const struct values *values,
			      void (*quiet)(void *context, uint64_t ino), void *context);
void debounce_free(struct debounce *debounce);

/* Call when the file changes. Starts or restarts its wait. */
void debounce_touch(struct debounce *debounce, uint64_t ino);

/* Whether the file is still waiting. */
bool debounce_holds(const struct debounce *debounce, uint64_t ino);

/* Forgets all waiting files without calling `quiet`. */
void debounce_clear(struct debounce *debounce);

/* Sets the timer again. Call it when staging.settle may have changed. */
void debounce_review(struct debounce *debounce);
