#include "common/proto/packer.h"

#include <sodium.h>

#define LINGER                                                                                          \
	(250 * MILLISECOND)    /* time for tickets to reach the client, and for new orders to come back \
				*/
#define OPEN_MAX (30 * SECOND) /* a trickle of blobs cannot make a pack linger for longer */

enum { ITEMS_MAX = 1024 }; /* bounds the memory that the items take */

struct packer {
	struct loop *loop;
	void (*closed)(void *context, struct pack pack);
	void *context;
	uint64_t id;
	GByteArray *bytes; /* NULL while no pack is open */
	GPtrArray *items;
	int64_t opened;
	bool is_busy;
	struct timer linger;
};

uint64_t pack_new_id(void)
{
	uint64_t id;
	randombytes_buf(&id, sizeof id);
	return id | 1;
}

void pack_clear(struct pack *pack)
{
	g_clear_pointer(&pack->bytes, g_bytes_unref);
	g_clear_pointer(&pack->items, g_ptr_array_unref);
}

void packer_flush(struct packer *packer)
{
	timer_stop(&packer->linger);
	if (!packer->bytes)
		return;
	struct pack pack = {packer->id, g_byte_array_free_to_bytes(g_steal_pointer(&packer->bytes)),
			    g_steal_pointer(&packer->items)};
	packer->closed(packer->context, pack);
}

static void on_lingered(void *packer)
{
	packer_flush(packer);
}

static void restart_linger(struct packer *packer)
{
	timer_stop(&packer->linger);
	if (packer->bytes && !packer->is_busy)
		timer_start(&packer->linger, packer->loop,
			    CLAMP(packer->opened + OPEN_MAX - clock_now(), 0, LINGER), on_lingered, packer);
}

void packer_set_busy(struct packer *packer, bool is_busy)
{
	if (is_busy == packer->is_busy)
		return;
	packer->is_busy = is_busy;
	restart_linger(packer);
}

void packer_add(struct packer *packer, struct blob_name *const *names, size_t count, const void *blobs,
		void *item)
{
	if (!packer->bytes) {
		packer->id = pack_new_id();
		packer->bytes = g_byte_array_new();
		packer->items = g_ptr_array_new();
		packer->opened = clock_now();
	}
	uint32_t end = packer->bytes->len;
	for (size_t i = 0; i < count; i++) {
		names[i]->pack = packer->id;
		names[i]->offset = end;
		end += names[i]->size;
	}
	g_byte_array_append(packer->bytes, blobs, end - packer->bytes->len);
	g_ptr_array_add(packer->items, item);
	if (end >= PACK_FULL || packer->items->len == ITEMS_MAX)
		packer_flush(packer);
	else
		restart_linger(packer);
}

struct packer *packer_new(struct loop *loop, void (*closed)(void *context, struct pack pack), void *context)
{
	struct packer *packer = g_new(struct packer, 1);
	*packer = (struct packer){.loop = loop, .closed = closed, .context = context};
	return packer;
}

void packer_free(struct packer *packer, GFunc abandon, void *context)
{
	timer_stop(&packer->linger);
	if (packer->bytes) {
		g_ptr_array_foreach(packer->items, abandon, context);
		g_ptr_array_unref(packer->items);
		g_byte_array_unref(packer->bytes);
	}
	g_free(packer);
}
