#include "common/proto/blob_list.h"

#include <stdlib.h>
#include <string.h>

struct blob_list {
	const uint8_t **hashes;
	bool *claimed;
	size_t count;
};

static int compare_hashes(const void *a, const void *b)
{
	return memcmp(*(const uint8_t *const *)a, *(const uint8_t *const *)b, BLOB_HASH_SIZE);
}

struct blob_list *blob_list_new(const uint8_t *hashes, size_t count)
{
	struct blob_list *list = g_new(struct blob_list, 1);
	*list = (struct blob_list){g_new(const uint8_t *, count + 1), g_new0(bool, count + 1), count};
	for (size_t i = 0; i < count; i++)
		list->hashes[i] = hashes + i * BLOB_HASH_SIZE;
	qsort(list->hashes, count, sizeof *list->hashes, compare_hashes);
	return list;
}

void blob_list_free(struct blob_list *list)
{
	g_free(list->hashes);
	g_free(list->claimed);
	g_free(list);
}

bool blob_list_claim(struct blob_list *list, const struct blob_name *name)
{
	const uint8_t *hash = name->hash;
	const uint8_t **found = bsearch(&hash, list->hashes, list->count, sizeof hash, compare_hashes);
	if (found)
		list->claimed[found - list->hashes] = true;
	return found;
}

void blob_list_each_unclaimed(const struct blob_list *list,
			      void (*visit)(void *context, const struct blob_name *names, size_t count),
			      void *context)
{
	struct blob_name names[PART_CHUNKS_MAX] = {0};
	size_t count = 0;
	for (size_t i = 0; i < list->count; i++) {
		if (list->claimed[i])
			continue;
		memcpy(names[count].hash, list->hashes[i], BLOB_HASH_SIZE);
		names[count++].size = 1;
		if (count == G_N_ELEMENTS(names)) {
			visit(context, names, count);
			count = 0;
		}
	}
	if (count)
		visit(context, names, count);
}
