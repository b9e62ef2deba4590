#include "surrogate/store/registry.h"

#include <errno.h>
#include <sodium.h>
#include <string.h>

#include "common/base/workers.h"
#include "surrogate/store/quotas.h"

enum {
	STARVED_GRACE_PERIODS = 5, /* how long a refused tenant counts as starved */
	RECOUNT_PAUSE_FACTOR =
		10, /* a recount blocks the loop, so recounts get a tenth of the time at most */
};

struct registry {
	struct loop *loop;
	const struct surrogate_options *options;
	struct disk *disk;
	struct workers *remover;
	uint8_t secret[crypto_generichash_KEYBYTES]; /* turns public keys into ids */
	GHashTable *tenants;			     /* by id: those that have not ended */
	GHashTable *leaving;			     /* ids of ended tenants whose folders still exist */
	GHashTable *addresses;			     /* by origin */
	struct quotas quotas;
	struct timer reclaim;
	struct registry_stats stats; /* without clients, addresses and capacity, which are computed */
};

struct client_address {
	struct origin origin;
	struct quota_group group;
	struct flow flows[DIRECTIONS];
	unsigned tenants; /* that have not ended */
};

struct tenant {
	struct tenant_session session;
	struct registry *registry;
	struct client_address *address;
	struct quota_account account;
	unsigned refs, uploads;
	struct disk_usage usage;
	uint64_t reserved;
	int64_t renewed, stamp, next_count;
	bool ended, starved, needs_recount;
	struct timer lease, starved_timer;
};

/* Ids are the output of a keyed hash already. */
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

static void update(struct tenant *tenant, struct disk_usage usage, uint64_t reserved, bool starved)
{
	struct registry_stats *stats = &tenant->registry->stats;
	stats->used += usage.bytes - tenant->usage.bytes;
	stats->blobs += usage.blobs - tenant->usage.blobs;
	stats->reserved += reserved - tenant->reserved;
	stats->starved += (uint64_t)starved - tenant->starved;
	tenant->usage = usage;
	tenant->reserved = reserved;
	tenant->starved = starved;
	quotas_set(&tenant->registry->quotas, &tenant->account, usage.bytes + reserved, starved);
}

static void note_own_change(struct tenant *tenant)
{
	tenant->stamp = disk_stamp(tenant->registry->disk, tenant->session.id);
}

static void subtract(struct tenant *tenant, struct disk_usage gone)
{
	struct disk_usage left = tenant->usage;
	left.bytes -= MIN(left.bytes, gone.bytes);
	left.blobs -= MIN(left.blobs, gone.blobs);
	update(tenant, left, tenant->reserved, tenant->starved);
	note_own_change(tenant);
}

/* Less than --capacity when something else has filled the disk. */
static uint64_t capacity_now(struct registry *registry)
{
	uint64_t possible = registry->stats.used + disk_room(registry->disk);
	return MIN(possible, registry->options->capacity);
}

struct registry *registry_new(struct loop *loop, const struct surrogate_options *options, struct disk *disk)
{
	struct registry *registry = g_new(struct registry, 1);
	uint64_t share = (uint64_t)((double)options->capacity * options->address_share / 100);
	*registry = (struct registry){
		.loop = loop,
		.options = options,
		.disk = disk,
		.remover = workers_new(loop, 1),
		.tenants = g_hash_table_new(hash_id, same_key),
		.leaving = g_hash_table_new(hash_id, same_key),
		.addresses = g_hash_table_new_full(hash_origin, same_key, NULL, g_free),
		.quotas = {.quota = options->quota, .address_max = MAX(share, options->quota)},
	};
	crypto_generichash_keygen(registry->secret);
	return registry;
}

void registry_free(struct registry *registry)
{
	g_autoptr(GList) tenants = g_hash_table_get_values(registry->tenants);
	for (GList *link = tenants; link; link = link->next)
		tenant_end(link->data);
	workers_free(registry->remover);
	loop_drain(registry->loop);
	timer_stop(&registry->reclaim);
	g_hash_table_unref(registry->tenants);
	g_hash_table_unref(registry->leaving);
	g_hash_table_unref(registry->addresses);
	g_free(registry);
}

struct registry_stats registry_stats(struct registry *registry)
{
	struct registry_stats stats = registry->stats;
	stats.clients = g_hash_table_size(registry->tenants);
	stats.addresses = g_hash_table_size(registry->addresses);
	stats.capacity = capacity_now(registry);
	return stats;
}

struct tenant *registry_find(struct registry *registry, const uint8_t *id)
{
	return g_hash_table_lookup(registry->tenants, id);
}

/* Ends the empty registration that has been idle longest, at `address` unless that is NULL. */
static bool evict_idle(struct registry *registry, const struct client_address *address)
{
	struct tenant *oldest = NULL;
	int64_t before = clock_now() - registry->options->grace;
	GHashTableIter each;
	g_hash_table_iter_init(&each, registry->tenants);
	for (void *value; g_hash_table_iter_next(&each, NULL, &value);) {
		struct tenant *tenant = value;
		if (!tenant->account.totals.demand && tenant->renewed < before &&
		    (!address || tenant->address == address)) {
			oldest = tenant;
			before = tenant->renewed;
		}
	}
	if (oldest)
		tenant_end(oldest);
	return oldest != NULL;
}

static bool find_room(struct registry *registry, const struct origin *origin)
{
	const struct client_address *address = g_hash_table_lookup(registry->addresses, origin);
	if (address && address->tenants >= registry->options->clients_per_address)
		return evict_idle(registry, address);
	return g_hash_table_size(registry->tenants) < registry->options->clients ||
	       evict_idle(registry, NULL);
}

struct tenant *registry_admit(struct registry *registry, const struct origin *origin,
			      const uint8_t *public_key)
{
	uint8_t id[SURROGATE_ID_SIZE];
	crypto_generichash(id, sizeof id, public_key, crypto_box_PUBLICKEYBYTES, registry->secret,
			   sizeof registry->secret);
	struct tenant *tenant = registry_find(registry, id);
	if (tenant)
		return tenant;
	if (g_hash_table_contains(registry->leaving, id) || !find_room(registry, origin))
		return NULL;

	struct client_address *address = g_hash_table_lookup(registry->addresses, origin);
	if (!address) {
		address = g_new0(struct client_address, 1);
		address->origin = *origin;
		g_hash_table_insert(registry->addresses, &address->origin, address);
	}
	address->tenants++;
	tenant = g_new(struct tenant, 1);
	*tenant = (struct tenant){.registry = registry, .address = address, .refs = 1};
	memcpy(tenant->session.id, id, sizeof id);
	randombytes_buf(tenant->session.key, sizeof tenant->session.key);
	for (size_t i = 0; i < DIRECTIONS; i++)
		tenant->session.flows[i].parent = &address->flows[i];
	quotas_open(&registry->quotas, &address->group, &tenant->account);
	g_hash_table_insert(registry->tenants, tenant->session.id, tenant);
	tenant_renew(tenant);
	return tenant;
}

struct tenant *tenant_ref(struct tenant *tenant)
{
	tenant->refs++;
	return tenant;
}

static void remove_files(void *context)
{
	struct tenant *tenant = context;
	disk_remove_all(tenant->registry->disk, tenant->session.id);
}

/* Runs once the files are gone. The space is charged until now, so that files never exceed the capacity. */
static void forget(void *context)
{
	struct tenant *tenant = context;
	struct registry *registry = tenant->registry;
	update(tenant, (struct disk_usage){0}, 0, false);
	quotas_close(&registry->quotas, &tenant->account);
	if (!tenant->address->group.accounts.length)
		g_hash_table_remove(registry->addresses, &tenant->address->origin);
	g_hash_table_remove(registry->leaving, tenant->session.id);
	sodium_memzero(tenant->session.key, sizeof tenant->session.key);
	g_free(tenant);
}

void tenant_unref(struct tenant *tenant)
{
	if (!--tenant->refs)
		workers_run(tenant->registry->remover, remove_files, forget, tenant);
}

void tenant_end(struct tenant *tenant)
{
	if (tenant->ended)
		return;
	tenant->ended = true;
	tenant->address->tenants--;
	timer_stop(&tenant->lease);
	timer_stop(&tenant->starved_timer);
	update(tenant, tenant->usage, tenant->reserved, false);
	g_hash_table_remove(tenant->registry->tenants, tenant->session.id);
	g_hash_table_add(tenant->registry->leaving, tenant->session.id);
	tenant_unref(tenant);
}

bool tenant_has_ended(const struct tenant *tenant)
{
	return tenant->ended;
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

void tenant_renew(struct tenant *tenant)
{
	tenant->renewed = clock_now();
	timer_start(&tenant->lease, tenant->registry->loop, tenant->registry->options->lease, expire, tenant);
}

struct surrogate_terms tenant_terms(struct tenant *tenant)
{
	return (struct surrogate_terms){
		.quota = quotas_share(&tenant->registry->quotas, &tenant->account,
				      capacity_now(tenant->registry)),
		.used = tenant->usage.bytes,
		.blobs = tenant->usage.blobs,
		.lease = MAX(tenant->lease.due - clock_now(), 0),
	};
}

void tenant_note_missing_blob(struct tenant *tenant)
{
	tenant->needs_recount = true;
}

void tenant_recount(struct tenant *tenant)
{
	struct disk *disk = tenant->registry->disk;
	/* An upload under way changes the stamp too. */
	if (!tenant->uploads && disk_stamp(disk, tenant->session.id) != tenant->stamp)
		tenant->needs_recount = true;
	int64_t start = clock_now();
	if (!tenant->needs_recount || start < tenant->next_count)
		return;
	note_own_change(tenant);
	struct disk_usage usage;
	if (disk_count(disk, tenant->session.id, &usage))
		return;
	update(tenant, usage, tenant->reserved, tenant->starved);
	tenant->needs_recount = false;
	tenant->next_count = start + RECOUNT_PAUSE_FACTOR * (clock_now() - start);
}

/*
 * Evicts blobs from tenants that are still above their share. The newest go first, because clients stage
 * their most valuable files first.
 */
static void reclaim(void *context)
{
	struct registry *registry = context;
	int64_t start = clock_now();
	uint64_t capacity = capacity_now(registry), evicted = 0;
	GHashTableIter each;
	g_hash_table_iter_init(&each, registry->tenants);
	for (void *value;
	     registry->stats.starved && !evicted && g_hash_table_iter_next(&each, NULL, &value);) {
		struct tenant *tenant = value;
		uint64_t used = tenant->usage.bytes;
		uint64_t due = used ? quotas_share(&registry->quotas, &tenant->account, capacity) : 0;
		if (used <= due)
			continue;
		struct disk_usage gone = disk_remove_newest(registry->disk, tenant->session.id, used - due);
		subtract(tenant, gone);
		tenant->needs_recount |= !gone.blobs;
		tenant_recount(tenant);
		evicted = gone.blobs;
	}
	registry->stats.evicted += evicted;
	if (evicted)
		timer_start(&registry->reclaim, registry->loop, clock_now() - start, reclaim, registry);
}

static void clear_starved(void *context)
{
	struct tenant *tenant = context;
	update(tenant, tenant->usage, tenant->reserved, false);
}

int tenant_reserve(struct tenant *tenant, uint64_t bytes)
{
	struct registry *registry = tenant->registry;
	uint64_t wanted = tenant->account.totals.held + bytes, capacity = capacity_now(registry);
	if (tenant->uploads >= UPLOADS_MAX)
		return -EBUSY;
	if (bytes && wanted > registry->quotas.quota)
		return -EDQUOT;
	if (bytes && wanted > quotas_share(&registry->quotas, &tenant->account, capacity))
		return -ENOSPC;
	if (bytes && !quotas_has_room(&registry->quotas, &tenant->account, capacity, bytes)) {
		int64_t grace = registry->options->grace;
		update(tenant, tenant->usage, tenant->reserved, true);
		timer_start(&tenant->starved_timer, registry->loop, STARVED_GRACE_PERIODS * grace,
			    clear_starved, tenant);
		timer_within(&registry->reclaim, registry->loop, grace, reclaim, registry);
		return -ENOSPC;
	}
	tenant->uploads++;
	update(tenant, tenant->usage, tenant->reserved + bytes, tenant->starved);
	return 0;
}

void tenant_finish_upload(struct tenant *tenant, uint64_t reserved, struct disk_usage added)
{
	struct disk_usage usage = {tenant->usage.bytes + added.bytes, tenant->usage.blobs + added.blobs};
	tenant->uploads--;
	update(tenant, usage, tenant->reserved - reserved, tenant->starved);
	note_own_change(tenant);
}

void tenant_unstage(struct tenant *tenant, const uint8_t *hashes, size_t count)
{
	struct disk *disk = tenant->registry->disk;
	struct disk_usage gone = {0};
	for (const uint8_t *hash = hashes; count--; hash += BLOB_HASH_SIZE) {
		uint32_t size = disk_blob_size(disk, tenant->session.id, hash);
		if (!size || disk_remove_blob(disk, tenant->session.id, hash))
			continue;
		gone.bytes += surrogate_charge(size);
		gone.blobs++;
	}
	subtract(tenant, gone);
}
