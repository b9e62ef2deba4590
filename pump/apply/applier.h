/*
 * One session's changes. They are applied on a thread of its own, so that neither a large file nor a wait
 * for the logbook's last holder delays another device. The functions belong to the loop's thread.
 */
#pragma once

#include "pump/export/fd_cache.h"
#include "pump/requests/peer.h"
#include "pump/watch/tracker.h"

struct applier;

struct applier_host {
	struct loop *loop;
	struct tracker *tracker;
	struct fd_cache *fd_cache;
	bool read_only;
	bool lacks_volumes_feature; /* see struct workshop */
};

/* What the pump remembers of a device. */
struct resume_state {
	GPtrArray *results; /* GBytes of struct result, oldest first, all durable */
	uint64_t partial_change, partial_bytes;
	GArray *interrupted; /* uint64_t: see MSG_INTERRUPTED */
};

/*
 * Claims and recovers the device's logbook, lets go of held files other than `still_held` (uint64_t;
 * taken), and calls `ready`. Any trouble, then or later, ends in peer_refuse.
 */
struct applier *applier_new(const struct applier_host *host, struct peer *peer, uint64_t device,
			    GArray *still_held,
			    void (*ready)(void *context, const struct resume_state *resume),
			    task_fn recovered, void *context);

/*
 * Call it when the volumes have changed, and only after `ready`. It finishes the interrupted changes whose
 * volume is back, and calls `recovered`: at once if there are none.
 */
void applier_recover(struct applier *applier);

/* Drops the changes that have not been begun. `gone` is called once the logbook is free. */
void applier_free(struct applier *applier, task_fn gone, void *context);

/* Takes CHANGE_DATA, CHANGE, FORGET or RELEASE. Returns false if it is malformed, or too much is queued. */
bool applier_submit(struct applier *applier, uint8_t type, struct reader *body);

/* Finishes what a crash left half done, in every logbook of the export that nobody holds. Blocks. */
void applier_recover_all(const struct applier_host *host);
