/*
 * Keeps the lease file in step with the registry, and restores the registry from it.
 *
 * Only two changes hold up a request until they are on disk: the end of a registration, and a counter
 * above the stored ceiling. The ceiling is set well ahead, so that this is rare. After a crash every
 * counter up to it is refused, and the refusal tells an honest sender where to go on.
 */
#include <errno.h>
#include <sodium.h>
#include <string.h>

#include "surrogate/store/registry_private.h"

/* The kernel writes a file out within about half a minute. Older blobs are verified only when read. */
#define UNSYNCED_FOR (5 * MINUTE)

enum { COUNTERS_AHEAD = 65536, SAVES_PER_LEASE = 16 };

struct lease_save {
	struct registry *registry;
	size_t count;
	struct tenant **tenants;
	struct lease_record *records;
	int error;
};

static void save(void *context);

/* How often renewals and the time are saved. A crash can move the end of a lease by this much. */
int64_t persistence_interval(const struct registry *registry)
{
	return MIN(registry->options->lease / SAVES_PER_LEASE, HOUR);
}

static void save_within(struct registry *registry, int64_t delay)
{
	timer_within(&registry->save, registry->loop, delay, save, registry);
}

void persistence_note_change(struct tenant *tenant, int64_t delay)
{
	struct registry *registry = tenant->registry;
	if (!registry->leases || tenant->ended)
		return;
	save_within(registry, delay);
	if (tenant->unsaved)
		return;
	tenant->unsaved = true;
	tenant->saves++;
	g_queue_push_tail(&registry->unsaved, tenant_ref(tenant));
	if (tenant->has_slot)
		return;
	GArray *free_slots = registry->free_slots;
	tenant->has_slot = true;
	tenant->slot = free_slots->len ? g_array_index(free_slots, uint32_t, free_slots->len - 1)
				       : registry->slots++;
	g_array_set_size(free_slots, MAX(free_slots->len, 1) - 1);
}

static struct lease_record record_of(const struct tenant *tenant)
{
	struct lease_record record = {.slot = tenant->slot,
				      .ended = tenant->ended,
				      .origin = tenant->address->origin,
				      .renewed = tenant->renewed,
				      .heard = tenant->heard,
				      .usage = tenant->usage};
	memcpy(record.id, tenant->session.id, sizeof record.id);
	memcpy(record.key, tenant->session.key, sizeof record.key);
	memcpy(record.ceilings, tenant->ceilings, sizeof record.ceilings);
	return record;
}

static void write_records(void *context)
{
	struct lease_save *batch = context;
	batch->error = lease_file_write(batch->registry->leases, batch->records, batch->count);
}

static void on_saved(void *context)
{
	g_autofree struct lease_save *batch = context;
	struct registry *registry = batch->registry;
	for (size_t i = 0; i < batch->count; i++) {
		struct tenant *tenant = batch->tenants[i];
		tenant->saves--;
		tenant->save_failed = batch->error;
		if (!batch->error)
			memcpy(tenant->saved_ceilings, batch->records[i].ceilings,
			       sizeof tenant->saved_ceilings);
		if (batch->records[i].ended)
			g_array_append_val(registry->free_slots, tenant->slot);
		sodium_memzero(batch->records[i].key, SURROGATE_KEY_SIZE);
		tenant_wake(tenant);
		tenant_unref(tenant);
	}
	g_free(batch->tenants);
	g_free(batch->records);
	registry->saving = false;
	if (registry->save_is_due)
		save(registry);
	else if (g_hash_table_size(registry->tenants) && !registry->stopping)
		save_within(registry, persistence_interval(registry));
}

static void save(void *context)
{
	struct registry *registry = context;
	registry->save_is_due = registry->saving;
	if (registry->saving)
		return;
	size_t count = registry->unsaved.length;
	struct lease_save *batch = g_new(struct lease_save, 1);
	*batch = (struct lease_save){registry, count, g_new(struct tenant *, count),
				     g_new(struct lease_record, count), 0};
	for (size_t i = 0; i < count; i++) {
		struct tenant *tenant = batch->tenants[i] = g_queue_pop_head(&registry->unsaved);
		tenant->unsaved = false;
		batch->records[i] = record_of(tenant);
	}
	timer_stop(&registry->save);
	registry->saving = true;
	jobs_run(registry, POOL_SAVE, write_records, on_saved, batch);
}

int tenant_secure_counter(struct tenant *tenant, enum surrogate_sender sender, uint64_t counter)
{
	if (!tenant->registry->leases || counter <= tenant->saved_ceilings[sender])
		return 0;
	if (tenant->ended)
		return -ENOKEY;
	if (tenant->save_failed) {
		tenant->save_failed = false;
		return -EIO;
	}
	if (counter > tenant->ceilings[sender] || !tenant->saves) {
		tenant->ceilings[sender] =
			MAX(tenant->ceilings[sender], counter + MIN(COUNTERS_AHEAD, UINT64_MAX - counter));
		persistence_note_change(tenant, 0);
	}
	/* Also when a save is queued already: it may not be due for a while. */
	if (tenant->unsaved)
		save(tenant->registry);
	return -EAGAIN;
}

bool tenant_is_saving(const struct tenant *tenant)
{
	return tenant->saves;
}

/* With the exact counters, so that no sender is refused after the restart. */
void persistence_save_last(struct registry *registry)
{
	if (!registry->leases)
		return;
	EACH_TENANT(tenant, registry) {
		for (size_t i = 0; i < SENDERS; i++)
			tenant->ceilings[i] = MIN(tenant->ceilings[i], tenant->session.windows[i].highest);
		persistence_note_change(tenant, 0);
	}
	save(registry);
}

static void restore(struct registry *registry, const struct lease_record *record)
{
	struct tenant *tenant = tenant_new(registry, &record->origin, record->id);
	memcpy(tenant->session.key, record->key, sizeof record->key);
	for (size_t i = 0; i < SENDERS; i++) {
		tenant->ceilings[i] = tenant->saved_ceilings[i] = record->ceilings[i];
		replay_restore(&tenant->session.windows[i], record->ceilings[i]);
	}
	tenant->restored = tenant->has_slot = true;
	tenant->slot = record->slot;
	tenant->verify_since = lease_file_last_written(registry->leases) - UNSYNCED_FOR;
	space_set_usage(tenant, record->usage);
	tenant_set_times(tenant, record->renewed, record->heard);
}

static bool is_known(struct registry *registry, const uint8_t *id)
{
	return registry_find(registry, id) || g_hash_table_contains(registry->leaving, id);
}

void persistence_restore(struct registry *registry)
{
	struct lease_record record;
	memcpy(registry->secret, lease_file_secret(registry->leases), sizeof registry->secret);
	for (; lease_file_get(registry->leases, registry->slots, &record); registry->slots++) {
		if (record.ended || is_known(registry, record.id))
			g_array_append_val(registry->free_slots, record.slot);
		else
			restore(registry, &record);
	}
	/* Version 0.1.0 stored no keys, so its folders are among those that have no lease. */
	g_autoptr(GByteArray) ids = disk_registrations(registry->disk);
	for (guint at = 0; at < ids->len; at += SURROGATE_ID_SIZE)
		if (!is_known(registry, ids->data + at))
			tenant_end(tenant_new(registry, &(struct origin){0}, ids->data + at));
	recount_all(registry);
	if (g_hash_table_size(registry->tenants))
		save_within(registry, persistence_interval(registry));
}
