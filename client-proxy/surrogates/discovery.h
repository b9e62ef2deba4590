/*
 * Finds surrogates that announce themselves over mDNS. It browses on a thread of its own. Without an
 * Avahi daemon it finds none, and logs nothing.
 */
#pragma once

#include "common/base/loop.h"

struct discovery;

/*
 * `found` runs on the loop, perhaps many times for one surrogate. `url` is untrusted and not yet
 * validated.
 */
struct discovery *discovery_start(struct loop *loop, void (*found)(void *context, const char *url),
				  void *context);

/* Waits for the thread to end. `found` is never called again. */
void discovery_stop(struct discovery *discovery);
