/* Announces the surrogate over mDNS while an Avahi daemon runs, and says nothing when none does. */
#pragma once

#include "common/net/listener.h"

struct announcer;

/* `public_url` may be NULL, and is copied. */
struct announcer *announcer_start(const struct listener *listener, const char *public_url);
void announcer_stop(struct announcer *announcer);
