/*
 * Corrects a tenant's recorded disk use by counting its files: after a restart, and when they were deleted
 * or damaged from outside. The tenant is served meanwhile.
 */
#include <errno.h>

#include "surrogate/store/registry_private.h"

#define WAIT_FOR_COUNT SECOND
#define RETRY_AFTER (10 * SECOND)

enum { PAUSE_FACTOR = 10 /* one tenant's recounts get a tenth of the time at most */ };

struct blob_count {
	struct tenant *tenant;
	struct disk_usage added, removed; /* the tenant's totals at the start */
	uint64_t changes;
	int64_t verify_since, stamp, took;
	struct disk_usage found;
	int error;
};

static void start_count(void *context);

static void stop_waiting(void *context)
{
	struct tenant *tenant = context;
	timer_stop(&tenant->count_patience);
	tenant_wake(tenant);
}

static void set_divides(struct tenant *tenant, bool divides)
{
	tenant->registry->dividing += (unsigned)divides - tenant->divides;
	tenant->divides = divides;
}

static void count_files(void *context)
{
	struct blob_count *count = context;
	struct registry *registry = count->tenant->registry;
	const uint8_t *id = count->tenant->session.id;
	int64_t start = clock_now();
	count->stamp = disk_stamp(registry->disk, id);
	count->error =
		disk_count(registry->disk, id, count->verify_since, &registry->stopping, &count->found);
	count->took = clock_now() - start;
}

/* The scan may or may not have seen what was added and removed while it ran, so it gives only bounds. */
static uint64_t within_bounds(uint64_t recorded, uint64_t found, uint64_t added, uint64_t removed)
{
	return CLAMP(recorded, found - MIN(found, removed), found + added);
}

static void correct_usage(struct tenant *tenant, const struct blob_count *count)
{
	struct disk_usage before = tenant->usage,
			  usage = {
				  .bytes = within_bounds(before.bytes, count->found.bytes,
							 tenant->added.bytes - count->added.bytes,
							 tenant->removed.bytes - count->removed.bytes),
				  .blobs = within_bounds(before.blobs, count->found.blobs,
							 tenant->added.blobs - count->added.blobs,
							 tenant->removed.blobs - count->removed.blobs),
			  };
	bool divided = tenant->divides;
	usage.shared = MIN(divided ? count->found.shared : before.shared, usage.bytes);
	space_set_usage(tenant, usage);
	persistence_note_change(tenant, persistence_interval(tenant->registry));
	if (tenant->changes == count->changes)
		tenant->stamp = count->stamp;
	if (tenant->added.blobs != count->added.blobs || tenant->removed.blobs != count->removed.blobs)
		tenant->needs_recount = true;
	if (!tenant->needs_recount)
		set_divides(tenant, false);
	/* Files that went unnoticed may have been links, which changes what the other holders pay. */
	if (!divided && usage.bytes != before.bytes && (before.shared || tenant->registry->shared))
		recount_all(tenant->registry);
}

static void end_count(void *context)
{
	g_autofree struct blob_count *count = context;
	struct tenant *tenant = count->tenant;
	tenant->counting = tenant->verifying = false;
	tenant->next_count = clock_now() + (count->error ? RETRY_AFTER : PAUSE_FACTOR * count->took);
	if (count->error)
		tenant->needs_recount = true;
	else if (!tenant->ended)
		correct_usage(tenant, count);
	if (tenant->needs_recount)
		recount_soon(tenant);
	stop_waiting(tenant);
}

/* Queues behind the changes under way, so that each one that the scan saw has been accounted for. */
static void on_counted(void *context)
{
	struct blob_count *count = context;
	tenant_run(count->tenant, JOB_CHANGE, NULL, end_count, count);
	tenant_unref(count->tenant);
}

static struct blob_count *new_count(struct tenant *tenant)
{
	struct blob_count *count = g_new(struct blob_count, 1);
	*count = (struct blob_count){.tenant = tenant,
				     .added = tenant->added,
				     .removed = tenant->removed,
				     .changes = tenant->changes,
				     .verify_since = tenant->verify_since};
	return count;
}

static void start_count(void *context)
{
	struct tenant *tenant = context;
	struct blob_count *count = new_count(tenant_ref(tenant));
	timer_stop(&tenant->count_timer);
	tenant->counting = true;
	tenant->needs_recount = false;
	tenant->verifying = tenant->verify_since != VERIFY_NONE;
	tenant->verify_since = VERIFY_NONE;
	jobs_run(tenant->registry, POOL_UPKEEP, count_files, on_counted, count);
}

void recount_soon(struct tenant *tenant)
{
	tenant->needs_recount = true;
	if (tenant->counting || tenant->ended || tenant->registry->stopping)
		return;
	int64_t pause = tenant->verify_since == VERIFY_NONE ? tenant->next_count - clock_now() : 0;
	timer_start(&tenant->count_timer, tenant->registry->loop, MAX(pause, 0), start_count, tenant);
}

static void begin_waiting(struct tenant *tenant)
{
	timer_within(&tenant->count_patience, tenant->registry->loop, WAIT_FOR_COUNT, stop_waiting, tenant);
}

/* Shared blobs are divided evenly among their holders, which adds up only if all of them are counted. */
void recount_all(struct registry *registry)
{
	GHashTableIter leaving;
	g_hash_table_iter_init(&leaving, registry->leaving);
	for (struct tenant *tenant; (tenant = tenants_next(&leaving));)
		tenant->left_out = true;
	EACH_TENANT(tenant, registry) {
		set_divides(tenant, true);
		recount_soon(tenant);
		if (tenant->verify_since != VERIFY_NONE && !registry->stopping)
			begin_waiting(tenant);
	}
}

void recount_cancel(struct tenant *tenant)
{
	timer_stop(&tenant->count_timer);
	timer_stop(&tenant->count_patience);
	tenant->left_out |= tenant->divides;
	set_divides(tenant, false);
}

static void read_stamp(void *context)
{
	struct blob_count *check = context;
	check->stamp = disk_stamp(check->tenant->registry->disk, check->tenant->session.id);
}

static bool is_changing(const struct tenant *tenant)
{
	return tenant->uploads || tenant->queues[JOB_CHANGE].running;
}

static void on_stamp(void *context)
{
	g_autofree struct blob_count *check = context;
	struct tenant *tenant = check->tenant;
	tenant->counting = false;
	bool changed =
		check->stamp != tenant->stamp && check->changes == tenant->changes && !is_changing(tenant);
	if (changed || tenant->needs_recount)
		recount_soon(tenant);
	if (!tenant->needs_recount || tenant->next_count > tenant->count_patience.due)
		stop_waiting(tenant);
}

void tenant_recount(struct tenant *tenant)
{
	if (tenant->counting || (!tenant->needs_recount && is_changing(tenant)))
		return;
	begin_waiting(tenant);
	timer_stop(&tenant->count_timer);
	tenant->counting = true;
	tenant_run(tenant, JOB_READ, read_stamp, on_stamp, new_count(tenant));
}

bool tenant_is_recounting(const struct tenant *tenant)
{
	return tenant->count_patience.place;
}

bool tenant_is_verifying(const struct tenant *tenant)
{
	return (tenant->verifying || tenant->verify_since != VERIFY_NONE) && !tenant->ended &&
	       !tenant->registry->stopping;
}

/*
 * A client drops a surrogate that loses blobs again and again. So after one damaged blob all are verified,
 * and the client's next list shows every loss at once.
 */
void tenant_note_lost_blob(struct tenant *tenant, int error)
{
	tenant->needs_recount = true;
	if (error != -EUCLEAN)
		return;
	tenant->verify_since = VERIFY_ALL;
	recount_soon(tenant);
}
