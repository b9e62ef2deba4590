/*
 * Accounts for disk space, reserves it, and evicts blobs when it is short.
 *
 * A tenant's quota covers all its blobs: usage.bytes. The capacity and the fair shares cover only the space
 * that they take: usage.bytes less usage.shared.
 */
#include <errno.h>

#include "surrogate/store/registry_private.h"

#define SAVE_USAGE_WITHIN (10 * SECOND)
#define WAIT_FOR_ROOM (2 * SECOND) /* the pump gives up on an upload that stalls for 5 s */
#define RETRY_EVICTION_AFTER MINUTE

enum {
	STARVED_GRACE_PERIODS = 5, /* how long a refused tenant counts as starved */
	SPARE_ROOM_DIVISOR =
		64, /* each eviction reads a whole folder, so it frees this part of a quota extra */
};

static uint64_t space_of(struct disk_usage usage)
{
	return usage.bytes - usage.shared;
}

static uint64_t less(uint64_t amount, uint64_t taken)
{
	return amount - MIN(amount, taken);
}

static void update(struct tenant *tenant, struct disk_usage usage, struct disk_usage reserved, bool starved)
{
	struct registry *registry = tenant->registry;
	struct registry_stats *stats = &registry->stats;
	stats->used += space_of(usage) - space_of(tenant->usage);
	stats->blobs += usage.blobs - tenant->usage.blobs;
	stats->reserved += space_of(reserved) - space_of(tenant->reserved);
	stats->starved += (uint64_t)starved - tenant->starved;
	registry->shared += usage.shared - tenant->usage.shared;
	tenant->usage = usage;
	tenant->reserved = reserved;
	tenant->starved = starved;
	quotas_set(&registry->quotas, &tenant->account, space_of(usage) + space_of(reserved), starved);
}

void space_set_usage(struct tenant *tenant, struct disk_usage usage)
{
	update(tenant, usage, tenant->reserved, tenant->starved);
}

void space_set_idle(struct tenant *tenant, bool idle)
{
	tenant->account.idle = idle;
	space_set_usage(tenant, tenant->usage);
}

void space_clear_starved(void *context)
{
	struct tenant *tenant = context;
	timer_stop(&tenant->starved_timer);
	update(tenant, tenant->usage, tenant->reserved, false);
}

/* Less than --capacity when something else has filled the disk. */
uint64_t space_capacity(struct registry *registry)
{
	uint64_t possible = registry->stats.used + disk_room(registry->disk);
	return MIN(possible, registry->options->capacity);
}

struct surrogate_terms tenant_terms(struct tenant *tenant)
{
	struct registry *registry = tenant->registry;
	uint64_t share = quotas_share(&registry->quotas, &tenant->account, space_capacity(registry));
	return (struct surrogate_terms){
		.quota = MIN(share + tenant->usage.shared, registry->quotas.quota),
		.used = tenant->usage.bytes,
		.blobs = tenant->usage.blobs,
		.lease = MAX(tenant->lease.due - clock_now(), 0),
	};
}

/* Adds as much of `amount` to the tenant's usage.shared as fits, and returns the rest. */
static int64_t add_shared(struct tenant *tenant, int64_t amount)
{
	struct disk_usage usage = tenant->usage;
	int64_t wanted = (int64_t)usage.shared + amount;
	usage.shared = CLAMP(wanted, 0, (int64_t)usage.bytes);
	space_set_usage(tenant, usage);
	return wanted - (int64_t)usage.shared;
}

/*
 * When a tenant lets go of a blob that it paid for, another holder must pay. A link count does not say who
 * that is, so the amount goes to whoever can take it, at the same address if possible. The total is exact.
 */
static void pass_on_shared(struct tenant *tenant, int64_t amount)
{
	struct registry *registry = tenant->registry;
	for (int near = 1; amount && near >= 0; near--)
		for (const GList *group = registry->quotas.groups.head; amount && group;
		     group = group->next) {
			const GList *link = ((struct quota_group *)group->data)->accounts.head;
			if ((group->data == &tenant->address->group) != near)
				continue;
			for (; amount && link; link = link->next)
				amount = add_shared(
					(void *)((char *)link->data - offsetof(struct tenant, account)),
					amount);
		}
}

void tenant_account(struct tenant *tenant, struct disk_usage added, struct disk_usage removed)
{
	struct disk_usage usage = {less(tenant->usage.bytes + added.bytes, removed.bytes),
				   less(tenant->usage.blobs + added.blobs, removed.blobs), 0};
	int64_t shared = (int64_t)(tenant->usage.shared + added.shared - removed.shared);
	disk_usage_add(&tenant->added, added);
	disk_usage_add(&tenant->removed, removed);
	space_set_usage(tenant, usage);
	pass_on_shared(tenant, add_shared(tenant, shared));
	persistence_note_change(tenant, SAVE_USAGE_WITHIN);
	if ((added.shared || removed.shared) && tenant->registry->dividing)
		recount_all(
			tenant->registry); /* the counts so far saw other link counts than the rest will */
}

struct blob_eviction {
	struct tenant *tenant;
	uint64_t bytes;
	struct disk_usage removed;
};

static void reclaim(void *context);

static void wake_all(void *context)
{
	struct registry *registry = context;
	EACH_TENANT(tenant, registry)
		tenant_wake(tenant);
}

/* The newest go first, because clients stage their most valuable files first. */
static void remove_newest(void *context)
{
	struct blob_eviction *eviction = context;
	struct registry *registry = eviction->tenant->registry;
	eviction->removed = disk_remove_newest(registry->disk, eviction->tenant->session.id, eviction->bytes,
					       &registry->stopping);
}

static void on_evicted(void *context)
{
	g_autofree struct blob_eviction *eviction = context;
	struct tenant *tenant = eviction->tenant;
	struct registry *registry = tenant->registry;
	registry->evicting = false;
	registry->stats.evicted += eviction->removed.blobs;
	tenant_account(tenant, (struct disk_usage){0}, eviction->removed);
	if (!eviction->removed.blobs) {
		tenant->evict_after = clock_now() + RETRY_EVICTION_AFTER;
		recount_soon(tenant);
	}
	timer_stop(&registry->patience);
	wake_all(registry);
}

static void on_reclaimed(void *context)
{
	struct registry *registry = ((struct blob_eviction *)context)->tenant->registry;
	on_evicted(context);
	reclaim(registry);
}

static void evict(struct tenant *tenant, uint64_t bytes, task_fn done)
{
	struct blob_eviction *eviction = g_new(struct blob_eviction, 1);
	*eviction = (struct blob_eviction){.tenant = tenant, .bytes = bytes};
	tenant->registry->evicting = true;
	tenant_run(tenant, JOB_EVICT, remove_newest, done, eviction);
}

static bool is_better_victim(const struct tenant *tenant, const struct tenant *victim)
{
	return space_of(tenant->usage) && clock_now() >= tenant->evict_after &&
	       (!victim || tenant->heard < victim->heard);
}

/* Evicts blobs from tenants in use that are still above their share, starting with the longest silent. */
static void reclaim(void *context)
{
	struct registry *registry = context;
	if (!registry->stats.starved || registry->stopping)
		return;
	if (registry->evicting) {
		timer_within(&registry->reclaim, registry->loop, SECOND, reclaim, registry);
		return;
	}
	struct tenant *victim = NULL;
	uint64_t capacity = space_capacity(registry), excess = 0;
	EACH_TENANT(tenant, registry) {
		if (tenant->account.idle || !is_better_victim(tenant, victim))
			continue;
		uint64_t above = less(space_of(tenant->usage),
				      quotas_share(&registry->quotas, &tenant->account, capacity));
		if (above) {
			victim = tenant;
			excess = above;
		}
	}
	if (victim)
		evict(victim, excess, on_reclaimed);
}

/* Starts to evict from the tenant that has been idle longest. Returns false if no idle tenant can help. */
static bool take_from_idle(struct tenant *tenant, uint64_t capacity, uint64_t bytes)
{
	struct registry *registry = tenant->registry;
	const struct quotas *quotas = &registry->quotas;
	uint64_t lacking = less(quotas->totals.held + bytes, capacity);
	uint64_t lacking_here = less(tenant->address->group.totals.held + bytes, quotas->address_max);
	struct tenant *victim = NULL;
	EACH_TENANT(other, registry)
		if (other->account.idle && (!lacking_here || other->address == tenant->address) &&
		    is_better_victim(other, victim))
			victim = other;
	if (!victim || registry->stopping)
		return false;
	if (!registry->evicting) {
		evict(victim, MAX(lacking, lacking_here) + quotas->quota / SPARE_ROOM_DIVISOR, on_evicted);
		timer_start(&registry->patience, registry->loop, WAIT_FOR_ROOM, wake_all, registry);
	}
	return true;
}

static int find_space(struct tenant *tenant, uint64_t bytes)
{
	struct registry *registry = tenant->registry;
	uint64_t capacity = space_capacity(registry);
	if (tenant->account.totals.held + bytes > quotas_share(&registry->quotas, &tenant->account, capacity))
		return -ENOSPC;
	if (quotas_has_room(&registry->quotas, &tenant->account, capacity, bytes))
		return 0;
	if (take_from_idle(tenant, capacity, bytes))
		return registry->patience.place ? -EAGAIN : -ENOSPC;
	int64_t grace = registry->options->grace;
	update(tenant, tenant->usage, tenant->reserved, true);
	timer_start(&tenant->starved_timer, registry->loop, STARVED_GRACE_PERIODS * grace,
		    space_clear_starved, tenant);
	timer_within(&registry->reclaim, registry->loop, grace, reclaim, registry);
	return -ENOSPC;
}

int tenant_reserve(struct tenant *tenant, struct disk_usage room)
{
	struct disk_usage reserved = tenant->reserved;
	disk_usage_add(&reserved, room);
	if (tenant->ended)
		return -ENOKEY;
	if (tenant->uploads >= UPLOADS_MAX)
		return -EBUSY;
	if (room.bytes && tenant->usage.bytes + reserved.bytes > tenant->registry->quotas.quota)
		return -EDQUOT;
	int error = space_of(room) ? find_space(tenant, space_of(room)) : 0;
	if (error)
		return error;
	tenant->uploads++;
	tenant->changes++;
	update(tenant, tenant->usage, reserved, tenant->starved);
	return 0;
}

void tenant_release(struct tenant *tenant, struct disk_usage room)
{
	struct disk_usage reserved = {.bytes = tenant->reserved.bytes - room.bytes,
				      .shared = tenant->reserved.shared - room.shared};
	tenant->uploads--;
	update(tenant, tenant->usage, reserved, tenant->starved);
}
