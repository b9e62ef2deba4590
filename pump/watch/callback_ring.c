#include "pump/watch/callback_ring.h"

#include <sodium.h>
#include <string.h>

#define ANNOUNCE_EVERY MILLISECOND /* at most, so that a run of changes shares its messages */

enum { ITEMS_MAX = 32 * 1024, BYTES_MAX = 8 * 1024 * 1024 };

struct item {
	struct callback_ring *ring;
	uint64_t device;
	bool for_others;
	size_t size;
	uint8_t callbacks[];
};

struct callback_ring {
	struct loop *loop;
	task_fn grown;
	void *context;
	struct timer soon;
	int64_t announced;
	uint64_t epoch, first, end;
	size_t bytes;
	struct item *items[ITEMS_MAX];
};

struct callback_ring *callback_ring_new(struct loop *loop, task_fn grown, void *context)
{
	struct callback_ring *ring = g_new0(struct callback_ring, 1);
	ring->loop = loop;
	ring->grown = grown;
	ring->context = context;
	ring->first = ring->end = 1;
	randombytes_buf(&ring->epoch, sizeof ring->epoch);
	ring->epoch |= 1;
	return ring;
}

static void drop_oldest(struct callback_ring *ring)
{
	struct item *item = ring->items[ring->first++ % ITEMS_MAX];
	ring->bytes -= item->size;
	g_free(item);
}

void callback_ring_free(struct callback_ring *ring)
{
	while (ring->first < ring->end)
		drop_oldest(ring);
	timer_stop(&ring->soon);
	g_free(ring);
}

static void announce(void *context)
{
	struct callback_ring *ring = context;
	ring->announced = clock_now();
	ring->grown(ring->context);
}

static void append(void *context)
{
	struct item *item = context;
	struct callback_ring *ring = item->ring;
	while (ring->end - ring->first == ITEMS_MAX || ring->bytes > BYTES_MAX)
		drop_oldest(ring);
	ring->items[ring->end++ % ITEMS_MAX] = item;
	ring->bytes += item->size;
	timer_within(&ring->soon, ring->loop, ring->announced + ANNOUNCE_EVERY - clock_now(), announce, ring);
}

static void post(struct callback_ring *ring, uint64_t device, bool for_others, const GByteArray *callbacks)
{
	struct item *item = g_malloc(sizeof *item + callbacks->len);
	*item = (struct item){ring, device, for_others, callbacks->len};
	memcpy(item->callbacks, callbacks->data, callbacks->len);
	loop_post(ring->loop, append, item);
}

void callback_ring_post(struct callback_ring *ring, uint64_t device, const GByteArray *callbacks)
{
	post(ring, device, false, callbacks);
}

void callback_ring_post_to_others(struct callback_ring *ring, uint64_t device, const GByteArray *callbacks)
{
	post(ring, device, true, callbacks);
}

uint64_t callback_ring_epoch(const struct callback_ring *ring)
{
	return ring->epoch;
}

uint64_t callback_ring_end(const struct callback_ring *ring)
{
	return ring->end;
}

bool callback_ring_reaches(const struct callback_ring *ring, uint64_t cursor)
{
	return cursor >= ring->first && cursor <= ring->end;
}

uint64_t callback_ring_read(const struct callback_ring *ring, uint64_t cursor, uint64_t device,
			    GByteArray *out)
{
	for (; cursor < ring->end && out->len < CALLBACK_RING_ITEM_MAX; cursor++) {
		const struct item *item = ring->items[cursor % ITEMS_MAX];
		if (item->device == CALLBACK_RING_EVERYBODY || (item->device == device) != item->for_others)
			g_byte_array_append(out, item->callbacks, item->size);
	}
	return cursor;
}
