/* Holds back changed files until they have been quiet for staging.settle. */
#pragma once

#include "client-proxy/settings/settings.h"

struct settle;

/* `settled` gets each file in turn; or 0 once, for all those of a flood that was too large to time singly. */
struct settle *settle_new(struct loop *loop, const struct values *values,
			  void (*settled)(void *context, uint64_t ino), void *context);
void settle_free(struct settle *settle);

void settle_touch(struct settle *settle, uint64_t ino);
bool settle_holds(const struct settle *settle, uint64_t ino);

/* Lets every file go, with no call. */
void settle_clear(struct settle *settle);

/* Call it when staging.settle may have changed. */
void settle_review(struct settle *settle);
