#include "surrogate/store/registry.h"

#include <sodium.h>
#include <string.h>

#include "surrogate/store/registry_private.h"

/* An id starts with the output of a keyed hash. */
static guint hash_id(const void *id)
{
	guint hash;
	memcpy(&hash, id, sizeof hash);
	return hash;
}

static guint hash_origin(const void *origin)
{
	guint hash = 0;
	for (size_t i = 0; i < sizeof(struct origin); i++)
		hash = hash * 257 + ((const uint8_t *)origin)[i];
	return hash;
}

_Static_assert(sizeof(struct origin) == SURROGATE_ID_SIZE, "one comparison serves both tables");
static gboolean same_key(const void *a, const void *b)
{
	return memcmp(a, b, SURROGATE_ID_SIZE) == 0;
}

struct registry *registry_new(struct loop *loop, const struct surrogate_options *options, struct disk *disk,
			      struct lease_file *leases)
{
	struct registry *registry = g_new(struct registry, 1);
	uint64_t share = (uint64_t)((double)options->capacity * options->address_share / 100);
	*registry = (struct registry){
		.loop = loop,
		.options = options,
		.disk = disk,
		.tenants = g_hash_table_new(hash_id, same_key),
		.leaving = g_hash_table_new(hash_id, same_key),
		.addresses = g_hash_table_new_full(hash_origin, same_key, NULL, g_free),
		.quotas = {.quota = options->quota, .address_max = MAX(share, options->quota)},
		.leases = leases,
		.free_slots = g_array_new(FALSE, FALSE, sizeof(uint32_t)),
	};
	jobs_start(registry);
	if (leases)
		persistence_restore(registry);
	else
		randombytes_buf(registry->secret, sizeof registry->secret);
	return registry;
}

GHashTableIter *tenants_begin(struct registry *registry, GHashTableIter *each)
{
	g_hash_table_iter_init(each, registry->tenants);
	return each;
}

struct tenant *tenants_next(GHashTableIter *each)
{
	void *tenant;
	return g_hash_table_iter_next(each, NULL, &tenant) ? tenant : NULL;
}

static void stop_timers(struct tenant *tenant)
{
	timer_stop(&tenant->lease);
	timer_stop(&tenant->idle_timer);
	space_clear_starved(tenant);
	recount_cancel(tenant);
}

static void free_tenant(struct tenant *tenant)
{
	struct registry *registry = tenant->registry;
	stop_timers(tenant);
	space_set_usage(tenant, (struct disk_usage){0});
	quotas_close(&registry->quotas, &tenant->account);
	if (!tenant->address->group.accounts.length)
		g_hash_table_remove(registry->addresses, &tenant->address->origin);
	sodium_memzero(tenant->session.key, sizeof tenant->session.key);
	g_free(tenant);
}

void registry_stop(struct registry *registry)
{
	registry->stopping = true;
	timer_stop(&registry->reclaim);
	timer_stop(&registry->patience);
	EACH_TENANT(tenant, registry) {
		stop_timers(tenant);
		tenant_wake(tenant);
	}
	jobs_drain(registry);
}

void registry_free(struct registry *registry)
{
	registry_stop(registry);
	persistence_save_last(registry);
	jobs_end(registry);
	timer_stop(&registry->save);
	timer_stop(&registry->reclaim);
	EACH_TENANT(tenant, registry)
		free_tenant(tenant);
	g_hash_table_unref(registry->tenants);
	g_hash_table_unref(registry->leaving);
	g_hash_table_unref(registry->addresses);
	g_array_unref(registry->free_slots);
	g_free(registry);
}

struct registry_stats registry_stats(struct registry *registry)
{
	struct registry_stats stats = registry->stats;
	stats.clients = g_hash_table_size(registry->tenants);
	stats.addresses = g_hash_table_size(registry->addresses);
	stats.capacity = space_capacity(registry);
	return stats;
}

struct tenant *registry_find(struct registry *registry, const uint8_t *id)
{
	return g_hash_table_lookup(registry->tenants, id);
}

static bool is_empty(const struct tenant *tenant)
{
	return !tenant->usage.blobs && !tenant->uploads && !tenant->starved &&
	       tenant->verify_since == VERIFY_NONE && !tenant->verifying;
}

/*
 * Ends one registration, at `address` unless that is NULL. An empty one may go after --grace, and one with
 * blobs once it is idle. Empty ones go first, and among equals the one that has been silent longest.
 */
static bool evict_idle(struct registry *registry, const struct client_address *address)
{
	struct tenant *empty = NULL, *idle = NULL;
	int64_t before = clock_now() - registry->options->grace;
	EACH_TENANT(tenant, registry) {
		if (address && tenant->address != address)
			continue;
		if (is_empty(tenant) && tenant->heard < (empty ? empty->heard : before))
			empty = tenant;
		if (tenant->account.idle && (!idle || tenant->heard < idle->heard))
			idle = tenant;
	}
	if (!empty && !idle)
		return false;
	tenant_end(empty ? empty : idle);
	return true;
}

static bool find_room(struct registry *registry, const struct origin *origin)
{
	const struct client_address *address = g_hash_table_lookup(registry->addresses, origin);
	if (address && address->tenants >= registry->options->clients_per_address)
		return evict_idle(registry, address);
	return g_hash_table_size(registry->tenants) < registry->options->clients ||
	       evict_idle(registry, NULL);
}

struct tenant *tenant_new(struct registry *registry, const struct origin *origin, const uint8_t *id)
{
	struct client_address *address = g_hash_table_lookup(registry->addresses, origin);
	if (!address) {
		address = g_new0(struct client_address, 1);
		address->origin = *origin;
		g_hash_table_insert(registry->addresses, &address->origin, address);
	}
	address->tenants++;
	struct tenant *tenant = g_new(struct tenant, 1);
	*tenant = (struct tenant){
		.registry = registry, .address = address, .refs = 1, .verify_since = VERIFY_NONE};
	memcpy(tenant->session.id, id, SURROGATE_ID_SIZE);
	for (size_t i = 0; i < SENDERS; i++)
		replay_restore(&tenant->session.windows[i], 0);
	for (size_t i = 0; i < DIRECTIONS; i++)
		tenant->session.flows[i].parent = &address->flows[i];
	quotas_open(&registry->quotas, &address->group, &tenant->account);
	g_hash_table_insert(registry->tenants, tenant->session.id, tenant);
	return tenant;
}

/* The mark at its end tells a pump which registrations are with the same surrogate. */
static void derive_id(const struct registry *registry, const uint8_t *public_key, uint8_t *id)
{
	static const uint8_t label[] = "mark";
	uint8_t mark[crypto_generichash_BYTES_MIN];
	crypto_generichash(id, SURROGATE_ID_SIZE, public_key, crypto_box_PUBLICKEYBYTES, registry->secret,
			   sizeof registry->secret);
	crypto_generichash(mark, sizeof mark, label, sizeof label, registry->secret, sizeof registry->secret);
	memcpy(id + SURROGATE_MARK_OFFSET, mark, SURROGATE_MARK_SIZE);
}

struct tenant *registry_admit(struct registry *registry, const struct origin *origin,
			      const uint8_t *public_key)
{
	uint8_t id[SURROGATE_ID_SIZE];
	derive_id(registry, public_key, id);
	struct tenant *tenant = registry_find(registry, id);
	if (tenant)
		return tenant;
	if (g_hash_table_contains(registry->leaving, id) || !find_room(registry, origin))
		return NULL;
	tenant = tenant_new(registry, origin, id);
	randombytes_buf(tenant->session.key, sizeof tenant->session.key);
	tenant_set_times(tenant, clock_now(), clock_now());
	persistence_note_change(tenant, SECOND); /* or with its first signed request */
	return tenant;
}

struct tenant *tenant_ref(struct tenant *tenant)
{
	tenant->refs++;
	return tenant;
}

struct folder_removal {
	struct tenant *tenant;
	struct disk_usage removed;
};

static void remove_files(void *context)
{
	struct folder_removal *removal = context;
	struct registry *registry = removal->tenant->registry;
	removal->removed = disk_remove_all(registry->disk, removal->tenant->session.id, &registry->stopping);
}

/* Runs once the files are gone. The space is charged until now, so that files never exceed the capacity. */
static void forget(void *context)
{
	g_autofree struct folder_removal *removal = context;
	struct tenant *tenant = removal->tenant;
	struct registry *registry = tenant->registry;
	tenant_account(tenant, (struct disk_usage){0}, removal->removed);
	/* What the other holders pay is now wrong if its links were not counted, or went unnoticed. */
	if ((tenant->left_out && removal->removed.shared) || (tenant->usage.bytes && registry->shared))
		recount_all(registry);
	g_hash_table_remove(registry->leaving, tenant->session.id);
	free_tenant(tenant);
}

void tenant_unref(struct tenant *tenant)
{
	if (--tenant->refs)
		return;
	struct folder_removal *removal = g_new0(struct folder_removal, 1);
	removal->tenant = tenant;
	jobs_run(tenant->registry, POOL_UPKEEP, remove_files, forget, removal);
}

void tenant_end(struct tenant *tenant)
{
	if (tenant->ended)
		return;
	if (tenant->has_slot)
		persistence_note_change(tenant, 0);
	tenant->ended = true;
	tenant->address->tenants--;
	stop_timers(tenant);
	g_hash_table_remove(tenant->registry->tenants, tenant->session.id);
	g_hash_table_insert(tenant->registry->leaving, tenant->session.id, tenant);
	tenant_wake(tenant);
	tenant_unref(tenant);
}

bool tenant_has_ended(const struct tenant *tenant)
{
	return tenant->ended;
}

struct registry *tenant_registry(struct tenant *tenant)
{
	return tenant->registry;
}

struct tenant_session *tenant_session(struct tenant *tenant)
{
	return &tenant->session;
}

static void expire(void *context)
{
	struct tenant *tenant = context;
	tenant->registry->stats.expired++;
	tenant_end(tenant);
}

static void check_idle(void *context)
{
	struct tenant *tenant = context;
	int64_t left = tenant->heard + tenant->registry->options->idle - clock_now();
	space_set_idle(tenant, left <= 0);
	if (left > 0)
		timer_start(&tenant->idle_timer, tenant->registry->loop, left, check_idle, tenant);
}

void tenant_set_times(struct tenant *tenant, int64_t renewed, int64_t heard)
{
	struct registry *registry = tenant->registry;
	int64_t left = renewed + registry->options->lease - clock_now();
	tenant->renewed = renewed;
	tenant->heard = heard;
	if (left <= 0) {
		expire(tenant);
		return;
	}
	timer_start(&tenant->lease, registry->loop, left, expire, tenant);
	check_idle(tenant);
}

void tenant_renew(struct tenant *tenant)
{
	if (tenant->ended)
		return;
	persistence_note_change(tenant, persistence_interval(tenant->registry));
	tenant_set_times(tenant, clock_now(), clock_now());
}

void tenant_touch(struct tenant *tenant)
{
	tenant->heard = clock_now();
	if (tenant->account.idle)
		check_idle(tenant);
	if (!tenant->unsaved)
		persistence_note_change(tenant, persistence_interval(tenant->registry));
}

unsigned tenant_disk_flags(const struct tenant *tenant)
{
	return tenant->restored ? DISK_VERIFY : 0;
}

GArray *tenant_other_holders(struct tenant *tenant)
{
	GArray *holders = g_array_new(FALSE, FALSE, sizeof(struct blob_holder));
	for (int near = 1; near >= 0; near--) {
		EACH_TENANT(other, tenant->registry) {
			if (other == tenant || is_empty(other) || (other->address == tenant->address) != near)
				continue;
			struct blob_holder holder = {.disk_flags = tenant_disk_flags(other)};
			memcpy(holder.id, other->session.id, sizeof holder.id);
			g_array_append_val(holders, holder);
		}
	}
	return holders;
}
