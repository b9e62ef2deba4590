/*
 * The table of registered clients (tenants), with their keys, leases and disk use. It expires leases,
 * evicts blobs when space is short, and keeps the lease file up to date. Use it on the loop's thread.
 * Nothing here waits for the disk, except to start and to stop: disk work runs as jobs on other threads.
 *
 * registry.c has the table, jobs.c the jobs, space.c the accounting and eviction, recount.c the checks of
 * that accounting against the disk, and persistence.c the saving and restoring.
 */
#pragma once

#include "surrogate/config/options.h"
#include "surrogate/store/bandwidth.h"
#include "surrogate/store/lease_file.h"
#include "surrogate/store/replay.h"

struct registry;
struct tenant; /* one client's registration */

enum direction { INBOUND, OUTBOUND, DIRECTIONS };

/* What the HTTP layer needs to authenticate and rate-limit a tenant's requests. */
struct tenant_session {
	uint8_t id[SURROGATE_ID_SIZE], key[SURROGATE_KEY_SIZE];
	struct replay_window windows[SENDERS];
	struct flow flows[DIRECTIONS];
};

/* Totals for the status page and the metrics. quotas.h explains `starved`. */
struct registry_stats {
	uint64_t clients, addresses, starved, blobs, used, reserved, capacity, expired, evicted;
};

/*
 * Restores the registrations in `leases`, and starts to remove the folders of all others. With `leases`
 * NULL nothing is saved. The arguments must outlive the registry.
 */
struct registry *registry_new(struct loop *loop, const struct surrogate_options *options, struct disk *disk,
			      struct lease_file *leases);

/* Cuts long jobs and all waits short, and runs the loop until no job is left. Take no requests after it. */
void registry_stop(struct registry *registry);

/* Stops the registry and saves it. First drop every reference to a tenant. */
void registry_free(struct registry *registry);
struct registry_stats registry_stats(struct registry *registry);

/*
 * Returns the tenant with this public key, registering it if it is new. At the limit on clients, it ends
 * an empty or idle registration to make room, or returns NULL if there is none. This and registry_find
 * return no reference of their own.
 */
struct tenant *registry_admit(struct registry *registry, const struct origin *origin,
			      const uint8_t *public_key);
struct tenant *registry_find(struct registry *registry, const uint8_t *id);

/* tenant_end ends a registration at once. Its memory and files stay until the last reference is dropped. */
struct tenant *tenant_ref(struct tenant *tenant);
void tenant_unref(struct tenant *tenant);
void tenant_end(struct tenant *tenant);
bool tenant_has_ended(const struct tenant *tenant);

struct registry *tenant_registry(struct tenant *tenant);
struct tenant_session *tenant_session(struct tenant *tenant);
/* Restarts the lease. */
void tenant_renew(struct tenant *tenant);
struct surrogate_terms tenant_terms(struct tenant *tenant);

/* Call for each request. A tenant with none for --idle is the first to give way. */
void tenant_touch(struct tenant *tenant);

/* The flags with which to read the tenant's blobs: DISK_VERIFY if an earlier run wrote some of them. */
unsigned tenant_disk_flags(const struct tenant *tenant);

/* Returns the other tenants that have blobs, as struct blob_holder, with those at the same address first. */
struct blob_holder {
	uint8_t id[SURROGATE_ID_SIZE];
	unsigned disk_flags;
};
GArray *tenant_other_holders(struct tenant *tenant);

/*
 * Each tenant runs only a few jobs of a kind at once, so that one whose files are slow leaves threads for
 * the others. The last three kinds share a queue, and run one at a time.
 */
enum job_kind {
	JOB_READ,
	JOB_WRITE,  /* touches only temporary files */
	JOB_CHANGE, /* adds or removes blobs; its `done` calls tenant_account */
	JOB_SEARCH, /* looks through other tenants' folders */
	JOB_EVICT,
};

/* Runs `work`, if any, on another thread, then `done` on the loop. Holds a reference to the tenant. */
void tenant_run(struct tenant *tenant, enum job_kind kind, task_fn work, task_fn done, void *context);

/*
 * Where a function below says to wait, call this, and try again from `call`. It runs once, on the loop.
 * The caller keeps a reference to the tenant until then.
 */
void tenant_wait(struct tenant *tenant, task_fn call, void *context);

/*
 * Returns 0 once a request with this counter could not be replayed after a restart, -EAGAIN to wait,
 * -ENOKEY or -EIO. Do not act on a request before that.
 */
int tenant_secure_counter(struct tenant *tenant, enum surrogate_sender sender, uint64_t counter);

/* For a tenant that has ended: true while a restart might still bring it back. Wait. */
bool tenant_is_saving(const struct tenant *tenant);

/* Starts to recount the tenant's disk use if its files seem to have been changed from outside. */
void tenant_recount(struct tenant *tenant);

/* True for the first second of a recount. Wait, and the terms will most likely be exact. */
bool tenant_is_recounting(const struct tenant *tenant);

/* True while blobs that may be damaged are being verified. Wait before listing them. */
bool tenant_is_verifying(const struct tenant *tenant);

/* Call with the -ENOENT or -EUCLEAN of a blob that should have been on disk. It leads to a recount. */
void tenant_note_lost_blob(struct tenant *tenant, int error);

/*
 * Reserves room for one upload or adoption: `room.bytes` of the quota, of which `room.shared` take no
 * space. Returns 0, -EDQUOT (over the quota), -ENOSPC (over the fair share, or no room yet), -EBUSY
 * (UPLOADS_MAX are under way), -ENOKEY (the tenant has ended), or -EAGAIN to wait while idle tenants make
 * room.
 */
int tenant_reserve(struct tenant *tenant, struct disk_usage room);
void tenant_release(struct tenant *tenant, struct disk_usage room);

/* Records the blobs that a JOB_CHANGE added and removed. */
void tenant_account(struct tenant *tenant, struct disk_usage added, struct disk_usage removed);
