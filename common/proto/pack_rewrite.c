#include "common/proto/pack_rewrite.h"

#include <stdlib.h>

#include "common/proto/packer.h"

#define TRANSFER_WITHIN (5 * MINUTE)

enum { REWRITTEN_PACKS_MAX = 32 };

struct pack_rewrite {
	struct rewrite_parts parts;
	GArray *names;	 /* by place */
	GArray *offsets; /* uint32_t: in the new pack, of each name that has been read */
	GArray *old_ids;
	uint64_t id;
	GByteArray *bytes;
	struct s3_call *call;
};

static const struct s3_limits LIMITS = {.attempts = 3, .finish_within = TRANSFER_WITHIN};

static void read_next(struct pack_rewrite *rewrite);

uint64_t pack_rewrite_choose(const struct pack_set *packs, bool is_short, struct pack_set *chosen)
{
	g_autoptr(GArray) wasteful = pack_set_wasteful(packs);
	uint64_t live = 0;
	for (guint i = 0; i < MIN(wasteful->len, REWRITTEN_PACKS_MAX); i++) {
		const struct pack_entry *entry = &g_array_index(wasteful, struct pack_entry, i);
		if (live + entry->live > PACK_MAX || (2 * entry->live > entry->size && (i || !is_short)))
			break;
		live += entry->live;
		pack_set_add(chosen, entry->id, entry->size);
	}
	return pack_set_bytes(chosen) - live;
}

static const struct blob_name *name_at(const struct pack_rewrite *rewrite, guint index)
{
	return &g_array_index(rewrite->names, struct blob_name, index);
}

static int compare_places(const void *left, const void *right)
{
	const struct blob_name *a = left, *b = right;
	if (a->pack != b->pack)
		return a->pack < b->pack ? -1 : 1;
	return (a->offset > b->offset) - (a->offset < b->offset);
}

bool pack_rewrite_move(const struct pack_rewrite *rewrite, struct blob_name *name)
{
	const struct blob_name *found =
		bsearch(name, rewrite->names->data, rewrite->names->len, sizeof *name, compare_places);
	if (found) {
		name->pack = rewrite->id;
		name->offset = g_array_index(rewrite->offsets, uint32_t, found - name_at(rewrite, 0));
	}
	return found;
}

static void on_written(void *context, const struct s3_result *result)
{
	struct pack_rewrite *rewrite = context;
	rewrite->call = NULL;
	rewrite->parts.done(rewrite->parts.context, result->error, result->why);
}

static void write_pack(struct pack_rewrite *rewrite)
{
	static const struct s3_events events = {.done = on_written};
	pack_set_add(rewrite->parts.packs, rewrite->id, rewrite->bytes->len);
	g_autoptr(GBytes) body = g_byte_array_free_to_bytes(g_steal_pointer(&rewrite->bytes));
	rewrite->call = s3_put(rewrite->parts.s3, pack_folder_key(&rewrite->parts.folder, rewrite->id).text,
			       body, &LIMITS, &events, rewrite);
}

static void on_deleted(void *context, const struct s3_result *result)
{
	struct pack_rewrite *rewrite = context;
	if (result->error) {
		on_written(rewrite, result);
		return;
	}
	for (guint i = 0; i < rewrite->old_ids->len; i++)
		pack_set_remove(rewrite->parts.packs, g_array_index(rewrite->old_ids, uint64_t, i));
	write_pack(rewrite);
}

static void on_read(void *context, const struct s3_result *result)
{
	static const struct s3_events events = {.done = on_deleted};
	struct pack_rewrite *rewrite = context;
	if (result->error) {
		on_written(rewrite, result);
		return;
	}
	const uint8_t *range = g_bytes_get_data(result->body, NULL);
	const struct blob_name *first = name_at(rewrite, rewrite->offsets->len);
	for (guint i = rewrite->offsets->len; i < rewrite->names->len; i++) {
		const struct blob_name *name = name_at(rewrite, i);
		if (name->pack != first->pack)
			break;
		g_array_append_vals(rewrite->offsets, &(uint32_t){rewrite->bytes->len}, 1);
		g_byte_array_append(rewrite->bytes, range + (name->offset - first->offset), name->size);
	}
	if (rewrite->offsets->len < rewrite->names->len)
		read_next(rewrite);
	else if (pack_set_bytes(rewrite->parts.packs) + rewrite->bytes->len <= rewrite->parts.quota)
		write_pack(rewrite);
	else
		rewrite->call = pack_folder_delete(rewrite->parts.s3, &rewrite->parts.folder,
						   rewrite->old_ids, &events, rewrite);
}

/* Reads one pack from its first live blob to its last. */
static void read_next(struct pack_rewrite *rewrite)
{
	static const struct s3_events events = {.done = on_read};
	const struct blob_name *first = name_at(rewrite, rewrite->offsets->len);
	uint32_t end = 0;
	for (guint i = rewrite->offsets->len;
	     i < rewrite->names->len && name_at(rewrite, i)->pack == first->pack; i++)
		end = MAX(end, name_at(rewrite, i)->offset + name_at(rewrite, i)->size);
	g_array_append_vals(rewrite->old_ids, &first->pack, 1);
	rewrite->call = s3_get(rewrite->parts.s3, pack_folder_key(&rewrite->parts.folder, first->pack).text,
			       first->offset, end - first->offset, &LIMITS, &events, rewrite);
}

struct pack_rewrite *pack_rewrite_start(const struct rewrite_parts *parts, GArray *names)
{
	if (!names->len) {
		g_array_unref(names);
		return NULL;
	}
	struct pack_rewrite *rewrite = g_new(struct pack_rewrite, 1);
	*rewrite = (struct pack_rewrite){.parts = *parts,
					 .names = names,
					 .offsets = g_array_new(FALSE, FALSE, sizeof(uint32_t)),
					 .old_ids = g_array_new(FALSE, FALSE, sizeof(uint64_t)),
					 .id = pack_new_id(),
					 .bytes = g_byte_array_new()};
	g_array_sort(names, compare_places);
	read_next(rewrite);
	return rewrite;
}

void pack_rewrite_free(struct pack_rewrite *rewrite)
{
	g_clear_pointer(&rewrite->call, s3_cancel);
	g_clear_pointer(&rewrite->bytes, g_byte_array_unref);
	g_array_unref(rewrite->names);
	g_array_unref(rewrite->offsets);
	g_array_unref(rewrite->old_ids);
	g_free(rewrite);
}
