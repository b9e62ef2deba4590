/*
 * Announces the surrogate over mDNS, from a thread of its own. Without an Avahi daemon it waits for one,
 * and logs nothing.
 */
#pragma once

#include "common/net/listener.h"

struct announcer;

/* `public_url` may be NULL, and is copied. */
struct announcer *announcer_start(const struct listener *listener, const char *public_url);
void announcer_stop(struct announcer *announcer);
