#include "client-proxy/cache/ram.h"

enum {
	OVERHEAD = 256, /* what an entry costs beside its bytes */
	COOL_SHARE = 8, /* chunks that have been read keep one part in so many of the limit */
};

struct shelf {
	GQueue by_age; /* the next to go comes first */
	uint64_t bytes;
};

struct ram_entry {
	struct chunk_key key;
	struct chunk chunk;
	struct shelf *shelf;
	GList by_age, by_file;
};

struct ram_file {
	uint64_t ino;
	GQueue entries;
};

struct ram {
	uint64_t limit;
	GHashTable *entries, *files;
	struct shelf fresh, cool;
};

struct ram *ram_new(uint64_t limit)
{
	struct ram *ram = g_new0(struct ram, 1);
	ram->limit = limit;
	ram->entries = g_hash_table_new_full(chunk_key_hash, chunk_key_equal, g_free, NULL);
	ram->files = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
	return ram;
}

void ram_free(struct ram *ram)
{
	ram_drop(ram, 0);
	g_hash_table_unref(ram->entries);
	g_hash_table_unref(ram->files);
	g_free(ram);
}

static void shelve(struct ram_entry *entry, struct shelf *shelf)
{
	uint64_t bytes = g_bytes_get_size(entry->chunk.bytes) + OVERHEAD;
	if (entry->shelf) {
		g_queue_unlink(&entry->shelf->by_age, &entry->by_age);
		entry->shelf->bytes -= bytes;
	}
	entry->shelf = shelf;
	if (shelf) {
		g_queue_push_tail_link(&shelf->by_age, &entry->by_age);
		shelf->bytes += bytes;
	}
}

static void remove_entry(struct ram *ram, struct ram_entry *entry)
{
	struct ram_file *file = g_hash_table_lookup(ram->files, &entry->key.ino);
	g_queue_unlink(&file->entries, &entry->by_file);
	if (!file->entries.head)
		g_hash_table_remove(ram->files, file);
	shelve(entry, NULL);
	g_bytes_unref(entry->chunk.bytes);
	g_hash_table_remove(ram->entries, entry);
}

static void trim(struct ram *ram, struct shelf *shelf, uint64_t max)
{
	while (shelf->bytes > max)
		remove_entry(ram, shelf->by_age.head->data);
}

void ram_put(struct ram *ram, struct chunk_key key, const struct chunk *chunk)
{
	struct ram_entry *old = g_hash_table_lookup(ram->entries, &key), *entry = g_new0(struct ram_entry, 1);
	entry->key = key;
	entry->chunk = (struct chunk){g_bytes_ref(chunk->bytes), chunk->tier};
	entry->by_age.data = entry->by_file.data = entry;
	if (old)
		remove_entry(ram, old);
	trim(ram, &ram->fresh, ram->limit - ram->limit / COOL_SHARE);

	struct ram_file *file = g_hash_table_lookup(ram->files, &key.ino);
	if (!file) {
		file = g_new0(struct ram_file, 1);
		file->ino = key.ino;
		g_hash_table_add(ram->files, file);
	}
	g_queue_push_tail_link(&file->entries, &entry->by_file);
	shelve(entry, &ram->fresh);
	g_hash_table_add(ram->entries, entry);
}

struct chunk *ram_get(struct ram *ram, struct chunk_key key)
{
	struct ram_entry *entry = g_hash_table_lookup(ram->entries, &key);
	return entry ? &entry->chunk : NULL;
}

void ram_cool(struct ram *ram, struct chunk_key key)
{
	struct ram_entry *entry = g_hash_table_lookup(ram->entries, &key);
	if (!entry)
		return;
	entry->chunk.tier = TIER_CACHE;
	shelve(entry, &ram->cool);
	trim(ram, &ram->cool, ram->limit / COOL_SHARE);
}

void ram_drop(struct ram *ram, uint64_t ino)
{
	if (!ino) {
		trim(ram, &ram->fresh, 0);
		trim(ram, &ram->cool, 0);
	}
	for (struct ram_file *file; (file = g_hash_table_lookup(ram->files, &ino));)
		remove_entry(ram, file->entries.head->data);
}
