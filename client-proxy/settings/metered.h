/*
 * Follows whether the laptop's link is metered, which NetworkManager publishes on the system bus. A thread
 * waits on the bus, and outlasts restarts of both the bus and NetworkManager.
 */
#pragma once

struct metered;

/* Blocks for a moment if the first answer is slow, so that a mount starts out knowing it. */
struct metered *metered_new(void);
void metered_free(struct metered *metered);

/* 1 if the link is metered, 0 if it is not, and NAN if NetworkManager does not say. It never blocks. */
double metered_read(struct metered *metered);
