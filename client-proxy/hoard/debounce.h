/* Holds back changed files until they have been quiet for staging.settle. */
#pragma once

#include "client-proxy/settings/settings.h"

struct debounce;

/* `quiet` gets each file in turn; or 0 once, for all those of a flood that was too large to time singly. */
struct debounce *debounce_new(struct loop *loop, const struct values *values,
			      void (*quiet)(void *context, uint64_t ino), void *context);
void debounce_free(struct debounce *debounce);

void debounce_touch(struct debounce *debounce, uint64_t ino);
bool debounce_holds(const struct debounce *debounce, uint64_t ino);

/* Lets every file go, with no call. */
void debounce_clear(struct debounce *debounce);

/* Call it when staging.settle may have changed. */
void debounce_review(struct debounce *debounce);
