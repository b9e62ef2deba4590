/* What the files behind registry.h share. All of it belongs to the loop's thread, unless it says otherwise.
 */
#pragma once

#include "common/base/workers.h"
#include "surrogate/store/disk_scan.h"
#include "surrogate/store/quotas.h"
#include "surrogate/store/registry.h"

#define VERIFY_NONE INT64_MAX
#define VERIFY_ALL INT64_MIN

/* Pools of threads. Long scans have their own, so that they hold up no request. */
enum thread_pool { POOL_READ, POOL_WRITE, POOL_SEARCH, POOL_EVICT, POOL_UPKEEP, POOL_SAVE, POOLS };

struct registry {
	struct loop *loop;
	const struct surrogate_options *options;
	struct disk *disk;
	uint8_t secret[LEASE_SECRET_SIZE]; /* turns public keys into ids */
	GHashTable *tenants;		   /* by id: those that have not ended */
	GHashTable *leaving;		   /* by id: ended tenants whose folders still exist */
	GHashTable *addresses;		   /* by origin */
	struct registry_stats stats;	   /* without clients, addresses and capacity, which are computed */

	/* jobs.c */
	struct workers *pools[POOLS];
	unsigned jobs;	      /* running */
	atomic_bool stopping; /* jobs read it too */
	bool draining;

	/* space.c */
	struct quotas quotas;
	uint64_t shared; /* the sum over all tenants */
	struct timer reclaim;
	struct timer patience; /* runs while uploads should wait for the eviction under way */
	bool evicting;

	/* persistence.c */
	struct lease_file *leases; /* may be NULL; while `saving` it belongs to that job */
	GQueue unsaved;		   /* tenants, each with a reference */
	GArray *free_slots;
	uint32_t slots;
	struct timer save;
	bool saving, save_is_due;

	/* recount.c */
	unsigned dividing; /* tenants with `divides` set */
};

struct client_address {
	struct origin origin;
	struct quota_group group;
	struct flow flows[DIRECTIONS];
	unsigned tenants; /* that have not ended */
};

struct job_queue {
	GQueue waiting;
	unsigned running;
};

struct tenant {
	struct tenant_session session;
	struct registry *registry;
	struct client_address *address;
	unsigned refs;
	int64_t renewed, heard;
	bool ended, restored;
	struct timer lease, idle_timer;

	/* jobs.c */
	struct job_queue queues[JOB_CHANGE + 1];
	GQueue waiters;

	/* space.c */
	struct quota_account account;
	struct disk_usage usage, reserved;
	struct disk_usage added, removed; /* totals since the start */
	unsigned uploads;
	bool starved;
	struct timer starved_timer;
	int64_t evict_after;

	/* persistence.c */
	uint32_t slot;
	uint64_t ceilings[SENDERS], saved_ceilings[SENDERS];
	unsigned saves; /* queued or running */
	bool has_slot, unsaved, save_failed;

	/* recount.c */
	int64_t stamp;	  /* of its folder, after our last change */
	uint64_t changes; /* counts what we did that may have changed the stamp */
	int64_t verify_since, next_count;
	bool needs_recount, counting, verifying;
	bool divides;  /* its next count also sets usage.shared */
	bool left_out; /* it ended, and recount_all did not count it */
	struct timer count_timer, count_patience;
};

/* registry.c. The tenant has no key yet, and its timers start with tenant_set_times. */
struct tenant *tenant_new(struct registry *registry, const struct origin *origin, const uint8_t *id);
void tenant_set_times(struct tenant *tenant, int64_t renewed, int64_t heard);

/* Loops over the tenants that have not ended. The body must not end one. */
// NOLINTBEGIN(bugprone-macro-parentheses): `name` is declared
#define EACH_TENANT(name, registry)                                                               \
	for (GHashTableIter each_, *once_ = tenants_begin(registry, &each_); once_; once_ = NULL) \
		for (struct tenant * name; (name = tenants_next(&each_));)
// NOLINTEND(bugprone-macro-parentheses)
GHashTableIter *tenants_begin(struct registry *registry, GHashTableIter *each);
struct tenant *tenants_next(GHashTableIter *each);

/* jobs.c */
void jobs_start(struct registry *registry);
void jobs_run(struct registry *registry, enum thread_pool pool, task_fn work, task_fn done, void *context);
void jobs_drain(struct registry *registry);
void jobs_end(struct registry *registry);
void tenant_wake(struct tenant *tenant);

/* space.c */
uint64_t space_capacity(struct registry *registry);
void space_set_usage(struct tenant *tenant, struct disk_usage usage);
void space_set_idle(struct tenant *tenant, bool idle);
void space_clear_starved(void *tenant);

/* recount.c */
void recount_soon(struct tenant *tenant);
void recount_all(struct registry *registry);
void recount_cancel(struct tenant *tenant);

/* persistence.c */
void persistence_restore(struct registry *registry);
void persistence_note_change(struct tenant *tenant, int64_t save_within);
int64_t persistence_interval(const struct registry *registry);
void persistence_save_last(struct registry *registry);
