/*
 * Applies one session's changes to the export. This is the entry point of apply/.
 *
 * Each applier has its own thread, so that neither a large file nor a wait for the device lock delays another
 * device. The thread spools the data (spool.h) and commits the changes in groups (change_group.h). Call these
 * functions on the loop's thread. Only applier_recover_all blocks.
 */
#pragma once

#include "pump/export/fd_cache.h"
#include "pump/export/lock_table.h"
#include "pump/requests/peer.h"
#include "pump/watch/folder_watcher.h"
#include "pump/watch/tracker.h"

struct applier;

struct applier_host {
	struct loop *loop;
	struct tracker *tracker;
	struct fd_cache *fd_cache;
	struct lock_table *lock_table;
	struct folder_watcher *watcher;
	int64_t grace; /* see struct service_settings */
	bool read_only;
	bool lacks_volumes_feature; /* see struct device_state */
};

/* What the pump remembers about a device from earlier connections. */
struct resume_state {
	GPtrArray *results; /* GBytes of struct result, oldest first, all durable */
	/* The change whose data is partly spooled, or 0, and how many bytes of it are there. */
	uint64_t partial_change, partial_bytes;
	GArray *interrupted; /* uint64_t: see MSG_INTERRUPTED */
};

/*
 * Takes the device lock, recovers the intent log, releases the device's held files and locks other than
 * `still_held`, and then calls `ready`. Takes ownership of `still_held`, an array of uint64_t ids. Any
 * failure, then or later, ends the session with peer_refuse.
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

/* Drops the changes that have not been begun. `gone` is called once the device lock has been released. */
void applier_free(struct applier *applier, task_fn gone, void *context);

/*
 * Queues a CHANGE_DATA, CHANGE_COPY, KEEP_BASE, CHANGE, FORGET, HOLD, RELEASE or LOCK. Returns false if it is
 * malformed, or too much is queued.
 */
bool applier_submit(struct applier *applier, uint8_t type, uint32_t tag, struct reader *body);

/* Recovers the intent log of every device of the export whose lock is free. Blocks. */
void applier_recover_all(const struct applier_host *host);
