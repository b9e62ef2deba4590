/*
 * The pump's side of staging, for one session. On the client's orders it reads files, seals them into blobs,
 * uploads those to a surrogate, and sends the client a ticket with each part's key and blob names. Blobs that
 * the surrogate holds for another laptop are adopted instead.
 *
 * Belongs to the loop's thread, and never blocks: reading and sealing run on workers.
 */
#pragma once

#include "common/base/workers.h"
#include "common/proto/protocol.h"
#include "common/tunnel/tunnel.h"
#include "pump/export/export.h"
#include "pump/staging/issued_tickets.h"

struct stager;

struct stager_host {
	struct loop *loop;
	/* A job seals up to 1 MiB, so these should not also serve reads. A stager runs two at a time. */
	struct workers *workers;
	struct export *export; /* must outlive the workers, which use it even after stager_free */

	/*
	 * Takes ownership of the message, and must not free the stager. Tickets go on LANE_NAMES. Send any
	 * pending callbacks first, so that a ticket never overtakes a callback about its file.
	 */
	void (*send)(void *session, enum lane lane, GByteArray *message);
	void *session;

	struct issued_tickets *issued; /* NULL to remember and adopt nothing; must outlive the workers */
};

/* Cheap until the first message. Copies `host`. */
struct stager *stager_new(const struct stager_host *host);

/* `send` is never called again. Running jobs free themselves, by the end of workers_free and loop_drain. */
void stager_free(struct stager *stager);

/* Handles a message from MSG_STAGING_FIRST to MSG_STAGING_LAST. If it returns false, drop the client. */
bool stager_submit(struct stager *stager, uint8_t type, struct reader *body);

/* Call on a foreground READ or LIST, or a change. Uploads then keep network queues short for a while. */
void stager_yield(struct stager *stager);
