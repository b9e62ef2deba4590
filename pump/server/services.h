/*
 * The objects and threads that all sessions of one pump process share. This module creates them, and frees
 * them in the right order. Belongs to the loop's thread.
 */
#pragma once

#include "common/base/workers.h"
#include "pump/apply/applier.h"
#include "pump/requests/lists.h"
#include "pump/staging/issued_tickets.h"
#include "pump/standing/standing.h"

struct service_settings {
	const char *directory, *state;
	bool read_only;
	struct estimator estimator;
	unsigned watches_max;
	int64_t rescan;
	int64_t grace;	/* how long a device that has disconnected keeps its locks and open files */
	char **exclude; /* or NULL */
};

/* Called on the loop when there are new callbacks, when the export is away, and when its volumes change. */
struct service_events {
	task_fn callbacks, away, volumes;
	void *context;
};

struct services {
	struct loop *loop;
	struct service_events events;
	const char *state;
	bool read_only;
	int64_t grace;
	struct export *export;
	struct export_identity export_identity;
	struct callback_ring *ring;
	struct tracker *tracker;
	struct fd_cache *fd_cache;
	struct lock_table *lock_table;
	struct folder_watcher *watcher;
	struct lists *lists;
	struct issued_tickets *issued;
	struct standing *standing; /* NULL unless the pump is to outlast its sessions */
	struct workers *readers, *sealers;
	struct workers *state_worker; /* one thread, for pairing and history */
	struct timer sweep;
	bool stopping;
};

/* Also finishes the changes that a crash left half done, so it blocks. Fails with *why. */
int services_new(struct loop *loop, const struct service_settings *settings,
		 const struct service_events *events, struct services **services, char **why);

/* Every session must be gone. */
void services_free(struct services *services);

struct applier_host services_applier_host(const struct services *services);
struct stager_host services_stager_host(const struct services *services); /* with no `send` */

/* Call for each read, and when a session ends. Starts the timer that closes the descriptors kept after that.
 */
void services_sweep_later(struct services *services);
