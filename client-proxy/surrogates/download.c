#include "client-proxy/surrogates/download.h"

#include <errno.h>

enum {
	RANGE_MAX = 16 * BLOB_MAX,
	GAP_MAX = BLOB_MAX, /* unwanted bytes between two blobs; reading them is quicker than asking again */
};

bool download_take_records(GQueue *taken, const uint8_t *body, size_t size, size_t *parsed, GQueue *arrived)
{
	struct reader in = wire_reader(size ? body + *parsed : NULL, size - *parsed);
	while (taken->head) {
		struct download *fetch = taken->head->data;
		const uint8_t *blob;
		int error = surrogate_parse_next_blob(&in, &fetch->ref.name, &blob);
		if (error == -EAGAIN || error == -EPROTO)
			return error == -EAGAIN;
		*parsed = size - in.left;
		fetch->error = error;
		fetch->blob = error ? NULL : g_bytes_new(blob, fetch->ref.name.size);
		g_queue_push_tail_link(arrived, g_queue_pop_head_link(taken));
	}
	return true;
}

static const struct blob_name *name_at(const GPtrArray *fetches, guint index)
{
	return &((const struct download *)fetches->pdata[index])->ref.name;
}

static int compare_offsets(const void *left, const void *right)
{
	uint32_t a = (*(struct download *const *)left)->ref.name.offset;
	uint32_t b = (*(struct download *const *)right)->ref.name.offset;
	return (a > b) - (a < b);
}

/* Widens the range to cover the blob, if that is near enough. */
static bool extend(struct pack_range *range, const struct blob_name *name)
{
	uint32_t start = MIN(range->start, name->offset), end = MAX(range->end, name->offset + name->size);
	if (end - start > MIN(RANGE_MAX, range->end - range->start + GAP_MAX + name->size))
		return false;
	range->start = start;
	range->end = end;
	return true;
}

struct pack_range pack_range_take(GQueue *waiting, GQueue *taken)
{
	const struct download *first = waiting->head->data;
	const struct blob_name *name = &first->ref.name;
	g_autoptr(GPtrArray) fetches = g_ptr_array_new();
	for (GList *each = waiting->head; each; each = each->next)
		if (((struct download *)each->data)->ref.name.pack == name->pack)
			g_ptr_array_add(fetches, each->data);
	g_ptr_array_sort(fetches, compare_offsets);
	guint from;
	g_ptr_array_find(fetches, first, &from);
	struct pack_range range = {name->pack, name->offset, name->offset + name->size};
	guint to = from + 1;
	while (to < fetches->len && extend(&range, name_at(fetches, to)))
		to++;
	/* What lies before a blob arrives before it, and so would keep a reader waiting. */
	while (!first->urgent && from && extend(&range, name_at(fetches, from - 1)))
		from--;
	for (guint i = from; i < to; i++) {
		struct download *fetch = fetches->pdata[i];
		g_queue_unlink(waiting, &fetch->link);
		g_queue_push_tail_link(taken, &fetch->link);
	}
	return range;
}

void pack_range_deliver(const struct pack_range *range, const uint8_t *bytes, size_t size, GQueue *taken,
			GQueue *arrived)
{
	for (struct download *fetch; (fetch = g_queue_peek_head(taken));) {
		size_t at = fetch->ref.name.offset - range->start;
		if (at + fetch->ref.name.size > size)
			return;
		fetch->blob = g_bytes_new(bytes + at, fetch->ref.name.size);
		g_queue_push_tail_link(arrived, g_queue_pop_head_link(taken));
	}
}
