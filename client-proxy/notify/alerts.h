/*
 * Decides when to raise a desktop notification: for a new conflict, for a change that the desktop refuses,
 * and for unsent changes that have long had no link. Each is raised once. Runs on the event loop.
 */
#pragma once

#include "client-proxy/writeback/sender.h"

/* Everything is borrowed. */
struct alerts_parts {
	const char *mountpoint;
	struct loop *loop;
	struct settings *settings;
	struct link *link;
	struct oplog *log;
	struct sender *sender;
};

/* Returns NULL if there is no session bus. */
struct alerts *alerts_new(const struct alerts_parts *parts);
void alerts_free(struct alerts *alerts);
