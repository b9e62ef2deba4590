#include "client-proxy/fuse/changed_names.h"

struct changed_names {
	GHashTable *by_entry;
	GHashTable *by_before, *by_latest; /* their keys point into the records */
	GHashTable *folders;		   /* of struct changed_folder */
};

struct changed_folder {
	uint64_t ino;
	GQueue names;
};

static unsigned hash_entry(const void *key)
{
	const struct dir_entry *entry = key;
	return g_str_hash(entry->name) ^ g_int64_hash(&entry->folder) * 2654435761U;
}

static gboolean are_equal(const void *a, const void *b)
{
	return dir_entry_equal(a, b);
}

static void free_name(void *name)
{
	g_free(((struct changed_name *)name)->entry.name);
	g_free(name);
}

struct changed_names *changed_names_new(void)
{
	struct changed_names *names = g_new(struct changed_names, 1);
	*names = (struct changed_names){
		.by_entry = g_hash_table_new_full(hash_entry, are_equal, free_name, NULL),
		.by_before = g_hash_table_new(g_int64_hash, g_int64_equal),
		.by_latest = g_hash_table_new(g_int64_hash, g_int64_equal),
		.folders = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL),
	};
	return names;
}

void changed_names_free(struct changed_names *names)
{
	g_hash_table_unref(names->by_before);
	g_hash_table_unref(names->by_latest);
	g_hash_table_unref(names->by_entry);
	g_hash_table_unref(names->folders);
	g_free(names);
}

unsigned changed_names_count(const struct changed_names *names)
{
	return g_hash_table_size(names->by_entry);
}

struct changed_name *changed_names_first_in(const struct changed_names *names, uint64_t folder)
{
	const struct changed_folder *changed = g_hash_table_lookup(names->folders, &folder);
	return changed ? changed->names.head->data : NULL;
}

struct changed_name *changed_names_find(const struct changed_names *names, uint64_t folder, const char *name)
{
	if (!changed_names_first_in(names, folder))
		return NULL;
	return g_hash_table_lookup(names->by_entry, &(struct dir_entry){folder, (char *)name});
}

struct changed_name *changed_names_by_before(const struct changed_names *names, uint64_t ino)
{
	return g_hash_table_lookup(names->by_before, &ino);
}

struct changed_name *changed_names_by_latest(const struct changed_names *names, uint64_t ino)
{
	return g_hash_table_lookup(names->by_latest, &ino);
}

static void set_indexed(GHashTable *index, struct changed_name *name, uint64_t *field, uint64_t ino)
{
	if (g_hash_table_lookup(index, field) == name)
		g_hash_table_remove(index, field);
	*field = ino;
	if (ino)
		g_hash_table_replace(index, field, name);
}

void changed_names_tell(struct changed_names *names, struct changed_name *name, uint64_t before)
{
	set_indexed(names->by_before, name, &name->before, before);
	name->is_emptied = false;
}

void changed_names_set_latest(struct changed_names *names, struct changed_name *name, uint64_t latest)
{
	set_indexed(names->by_latest, name, &name->latest, latest);
}

struct changed_name *changed_names_add(struct changed_names *names, uint64_t folder, const char *name)
{
	struct changed_name *added = g_new(struct changed_name, 1);
	*added = (struct changed_name){dir_entry_copy(folder, name), .link.data = added,
				       .folder_link.data = added};
	g_hash_table_add(names->by_entry, added);
	struct changed_folder *changed = g_hash_table_lookup(names->folders, &folder);
	if (!changed) {
		changed = g_memdup2(&(struct changed_folder){.ino = folder}, sizeof *changed);
		g_hash_table_add(names->folders, changed);
	}
	g_queue_push_tail_link(&changed->names, &added->folder_link);
	return added;
}

void changed_names_remove(struct changed_names *names, struct changed_name *name)
{
	struct changed_folder *changed = g_hash_table_lookup(names->folders, &name->entry.folder);
	g_queue_unlink(&changed->names, &name->folder_link);
	if (!changed->names.head)
		g_hash_table_remove(names->folders, changed);
	changed_names_tell(names, name, 0);
	changed_names_set_latest(names, name, 0);
	g_queue_unlink(name->queue, &name->link);
	g_hash_table_remove(names->by_entry, name);
}

void changed_name_enqueue(struct changed_name *name, GQueue *queue)
{
	if (name->queue)
		g_queue_unlink(name->queue, &name->link);
	name->queue = queue;
	g_queue_push_tail_link(queue, &name->link);
}
