#include "common/proto/pack_set.h"

struct pack_set {
	GHashTable *by_id; /* of struct pack_entry */
	uint64_t bytes;
};

struct pack_set *pack_set_new(void)
{
	struct pack_set *set = g_new0(struct pack_set, 1);
	set->by_id = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, g_free);
	return set;
}

void pack_set_free(struct pack_set *set)
{
	g_hash_table_unref(set->by_id);
	g_free(set);
}

void pack_set_add(struct pack_set *set, uint64_t id, uint64_t size)
{
	struct pack_entry *entry = g_hash_table_lookup(set->by_id, &id);
	if (!entry) {
		entry = g_new0(struct pack_entry, 1);
		entry->id = id;
		g_hash_table_insert(set->by_id, &entry->id, entry);
	}
	set->bytes += size - MIN(entry->size, size);
	entry->size = MAX(entry->size, size);
}

void pack_set_add_blobs(struct pack_set *set, const struct blob_name *names, size_t count)
{
	for (size_t i = 0; i < count; i++)
		if (names[i].pack)
			pack_set_add(set, names[i].pack, (uint64_t)names[i].offset + names[i].size);
}

void pack_set_remove(struct pack_set *set, uint64_t id)
{
	const struct pack_entry *entry = g_hash_table_lookup(set->by_id, &id);
	set->bytes -= entry ? entry->size : 0;
	g_hash_table_remove(set->by_id, &id);
}

void pack_set_clear(struct pack_set *set)
{
	g_hash_table_remove_all(set->by_id);
	set->bytes = 0;
}

uint64_t pack_set_count(const struct pack_set *set)
{
	return g_hash_table_size(set->by_id);
}

uint64_t pack_set_bytes(const struct pack_set *set)
{
	return set->bytes;
}

static struct pack_entry *holder_of(const struct pack_set *set, const struct blob_name *name)
{
	struct pack_entry *entry = g_hash_table_lookup(set->by_id, &name->pack);
	return entry && (uint64_t)name->offset + name->size <= entry->size ? entry : NULL;
}

bool pack_set_holds(const struct pack_set *set, const struct blob_name *name)
{
	return holder_of(set, name);
}

void pack_set_reset_claims(struct pack_set *set)
{
	GHashTableIter each;
	g_hash_table_iter_init(&each, set->by_id);
	for (void *entry; g_hash_table_iter_next(&each, NULL, &entry);)
		((struct pack_entry *)entry)->live = 0;
}

bool pack_set_claim(struct pack_set *set, const struct blob_name *name)
{
	struct pack_entry *entry = holder_of(set, name);
	if (entry)
		entry->live += name->size;
	return entry;
}

static int compare_live_shares(const void *left, const void *right)
{
	const struct pack_entry *a = left, *b = right;
	uint64_t own = a->live * b->size, other = b->live * a->size;
	return (own > other) - (own < other);
}

GArray *pack_set_wasteful(const struct pack_set *set)
{
	GArray *packs = g_array_new(FALSE, FALSE, sizeof(struct pack_entry));
	GHashTableIter each;
	g_hash_table_iter_init(&each, set->by_id);
	for (void *entry; g_hash_table_iter_next(&each, NULL, &entry);)
		if (((struct pack_entry *)entry)->live < ((struct pack_entry *)entry)->size)
			g_array_append_vals(packs, entry, 1);
	g_array_sort(packs, compare_live_shares);
	return packs;
}

GArray *pack_set_dead(const struct pack_set *set)
{
	GArray *ids = g_array_new(FALSE, FALSE, sizeof(uint64_t));
	GHashTableIter each;
	g_hash_table_iter_init(&each, set->by_id);
	for (void *id, *entry; g_hash_table_iter_next(&each, &id, &entry);)
		if (!((struct pack_entry *)entry)->live)
			g_array_append_vals(ids, id, 1);
	return ids;
}
