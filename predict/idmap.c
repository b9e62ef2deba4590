#include "predict/idmap.h"

enum { PAGE_IDS = 32 };

struct page {
	uint64_t number; /* first, as it is the key */
	uint32_t values[PAGE_IDS];
	uint32_t count;
};

struct idmap {
	GHashTable *pages;
};

struct idmap *idmap_new(void)
{
	struct idmap *map = g_new(struct idmap, 1);
	map->pages = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
	return map;
}

void idmap_free(struct idmap *map)
{
	g_hash_table_unref(map->pages);
	g_free(map);
}

static struct page *page_of(const struct idmap *map, uint64_t id)
{
	uint64_t number = id / PAGE_IDS;
	return g_hash_table_lookup(map->pages, &number);
}

uint32_t idmap_get(const struct idmap *map, uint64_t id)
{
	const struct page *page = page_of(map, id);
	return page ? page->values[id % PAGE_IDS] : 0;
}

void idmap_set(struct idmap *map, uint64_t id, uint32_t value)
{
	struct page *page = page_of(map, id);
	if (!page && !value)
		return;
	if (!page) {
		page = g_new0(struct page, 1);
		page->number = id / PAGE_IDS;
		g_hash_table_add(map->pages, page);
	}
	page->count += (value != 0) - (page->values[id % PAGE_IDS] != 0);
	page->values[id % PAGE_IDS] = value;
	if (!page->count)
		g_hash_table_remove(map->pages, page);
}

void idmap_each(const struct idmap *map, void (*visit)(void *context, uint64_t id), void *context)
{
	GHashTableIter pages;
	g_hash_table_iter_init(&pages, map->pages);
	for (void *key; g_hash_table_iter_next(&pages, &key, NULL);) {
		const struct page *page = key;
		for (unsigned i = 0; i < PAGE_IDS; i++)
			if (page->values[i])
				visit(context, page->number * PAGE_IDS + i);
	}
}
