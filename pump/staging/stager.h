/* The pump's side of staging, for one client session: seals files, uploads them, and sends tickets. */
#pragma once

#include "common/base/workers.h"
#include "common/proto/protocol.h"
#include "common/tunnel/tunnel.h"
#include "pump/export/export.h"

struct stager;

struct stager_host {
	struct loop *loop;
	/* Best not those that serve reads: a job seals up to 1 MiB. A stager runs two jobs at a time. */
	struct workers *workers;
	struct export *export; /* used on workers even after stager_free, so it outlives them */

	/*
	 * Takes the message, as tunnel_send does, and must not free the stager. Tickets go on LANE_NAMES:
	 * send any CALLBACK that is held back first, so that a ticket never overtakes news of its file.
	 */
	void (*send)(void *session, enum lane lane, GByteArray *message);
	void *session;
};

/* Cheap until the first message. Copies `host`. */
struct stager *stager_new(const struct stager_host *host);

/* `send` is never called again. Jobs on workers clean up after themselves: workers_free, loop_drain. */
void stager_free(struct stager *stager);

/* Takes a message from MSG_STAGING_FIRST to MSG_STAGING_LAST. If it returns false, drop the client. */
bool stager_submit(struct stager *stager, uint8_t type, struct reader *body);

/* The session has a foreground READ or LIST, or a change: staging keeps queues short for a while. */
void stager_yield(struct stager *stager);
