/* Finds surrogates that announce themselves over mDNS. Without an Avahi daemon it finds none, quietly. */
#pragma once

#include "common/base/loop.h"

struct discovery;

/* `found` runs on the loop, perhaps many times for one surrogate. `url` is a stranger's word. */
struct discovery *discovery_start(struct loop *loop, void (*found)(void *context, const char *url),
				  void *context);

/* `found` is never called again. */
void discovery_stop(struct discovery *discovery);
