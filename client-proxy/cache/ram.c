#include "client-proxy/cache/ram.h"

enum {
	OVERHEAD = 256,	    /* what an entry costs beside its bytes */
	CONSUMED_SHARE = 8, /* chunks that have been read may use 1/8 of the limit */
};

struct ram_list {
	GQueue by_age; /* the next to go comes first */
	uint64_t bytes;
};

struct ram_entry {
	struct chunk_key key;
	struct chunk chunk;
	struct ram_list *ram_list;
	GList by_age, by_file;
};

struct ram_file {
	uint64_t ino;
	GQueue entries;
};

struct ram {
	uint64_t limit;
	GHashTable *entries, *files;
	struct ram_list unread, consumed;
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

static void move_to_list(struct ram_entry *entry, struct ram_list *ram_list)
{
	uint64_t bytes = g_bytes_get_size(entry->chunk.bytes) + OVERHEAD;
	if (entry->ram_list) {
		g_queue_unlink(&entry->ram_list->by_age, &entry->by_age);
		entry->ram_list->bytes -= bytes;
	}
	entry->ram_list = ram_list;
	if (ram_list) {
		g_queue_push_tail_link(&ram_list->by_age, &entry->by_age);
		ram_list->bytes += bytes;
	}
}

static void remove_entry(struct ram *ram, struct ram_entry *entry)
{
	struct ram_file *file = g_hash_table_lookup(ram->files, &entry->key.ino);
	g_queue_unlink(&file->entries, &entry->by_file);
	if (!file->entries.head)
		g_hash_table_remove(ram->files, file);
	move_to_list(entry, NULL);
	g_bytes_unref(entry->chunk.bytes);
	g_hash_table_remove(ram->entries, entry);
}

static void trim(struct ram *ram, struct ram_list *ram_list, uint64_t max)
{
	while (ram_list->bytes > max)
		remove_entry(ram, ram_list->by_age.head->data);
}

void ram_put(struct ram *ram, struct chunk_key key, const struct chunk *chunk)
{
	struct ram_entry *old = g_hash_table_lookup(ram->entries, &key), *entry = g_new0(struct ram_entry, 1);
	entry->key = key;
	entry->chunk = (struct chunk){g_bytes_ref(chunk->bytes), chunk->tier};
	entry->by_age.data = entry->by_file.data = entry;
	if (old)
		remove_entry(ram, old);
	trim(ram, &ram->unread, ram->limit - ram->limit / CONSUMED_SHARE);

	struct ram_file *file = g_hash_table_lookup(ram->files, &key.ino);
	if (!file) {
		file = g_new0(struct ram_file, 1);
		file->ino = key.ino;
		g_hash_table_add(ram->files, file);
	}
	g_queue_push_tail_link(&file->entries, &entry->by_file);
	move_to_list(entry, &ram->unread);
	g_hash_table_add(ram->entries, entry);
}

struct chunk *ram_get(struct ram *ram, struct chunk_key key)
{
	struct ram_entry *entry = g_hash_table_lookup(ram->entries, &key);
	return entry ? &entry->chunk : NULL;
}

void ram_mark_consumed(struct ram *ram, struct chunk_key key)
{
	struct ram_entry *entry = g_hash_table_lookup(ram->entries, &key);
	if (!entry)
		return;
	entry->chunk.tier = TIER_CACHE;
	move_to_list(entry, &ram->consumed);
	trim(ram, &ram->consumed, ram->limit / CONSUMED_SHARE);
}

void ram_drop(struct ram *ram, uint64_t ino)
{
	if (!ino) {
		trim(ram, &ram->unread, 0);
		trim(ram, &ram->consumed, 0);
	}
	for (struct ram_file *file; (file = g_hash_table_lookup(ram->files, &ino));)
		remove_entry(ram, file->entries.head->data);
}
