#include "client-proxy/surrogates/event_queue.h"

struct queued_event {
	uint64_t ino;
	enum placement_event kind;
	int error;
	uint64_t bytes;
};

struct event_queue {
	struct loop *loop;
	const struct placement_events *events;
	void *context;
	GArray *entries;
	GHashTable *withdrawn; /* from an ino to an index; its entries before that are cancelled */
	bool room_changed, ready;
	struct timer timer;
};

static void deliver_entry(struct event_queue *queue, struct queued_event entry)
{
	if (entry.kind == PLACEMENT_STAGED)
		queue->events->staged(queue->context, entry.ino, entry.bytes);
	else if (entry.kind == PLACEMENT_FAILED)
		queue->events->failed(queue->context, entry.ino, entry.error);
	else
		queue->events->lost(queue->context, entry.ino, entry.error);
}

static void deliver(void *context)
{
	struct event_queue *queue = context;
	for (guint i = 0; queue->events && i < queue->entries->len; i++) {
		struct queued_event entry = g_array_index(queue->entries, struct queued_event, i);
		if (i >= GPOINTER_TO_UINT(g_hash_table_lookup(queue->withdrawn, &entry.ino)))
			deliver_entry(queue, entry);
	}
	g_array_unref(queue->entries);
	queue->entries = g_array_new(FALSE, FALSE, sizeof(struct queued_event));
	g_hash_table_remove_all(queue->withdrawn);
	bool room_changed = queue->room_changed, ready = queue->ready;
	queue->room_changed = queue->ready = false;
	if (queue->events && room_changed)
		queue->events->room_changed(queue->context);
	if (queue->events && ready)
		queue->events->ready(queue->context);
}

static void deliver_soon(struct event_queue *queue)
{
	timer_within(&queue->timer, queue->loop, 0, deliver, queue);
}

void event_queue_add(struct event_queue *queue, enum placement_event kind, uint64_t ino, int error)
{
	struct queued_event entry = {ino, kind, error, 0};
	g_array_append_val(queue->entries, entry);
	deliver_soon(queue);
}

void event_queue_staged(struct event_queue *queue, uint64_t ino, uint64_t bytes)
{
	struct queued_event entry = {ino, PLACEMENT_STAGED, 0, bytes};
	g_array_append_val(queue->entries, entry);
	deliver_soon(queue);
}

void event_queue_room_changed(struct event_queue *queue)
{
	queue->room_changed = true;
	deliver_soon(queue);
}

void event_queue_ready(struct event_queue *queue)
{
	queue->ready = true;
	deliver_soon(queue);
}

void event_queue_withdraw(struct event_queue *queue, uint64_t ino)
{
	if (queue->entries->len)
		g_hash_table_replace(queue->withdrawn, g_memdup2(&ino, sizeof ino),
				     GUINT_TO_POINTER(queue->entries->len));
}

void event_queue_watch(struct event_queue *queue, const struct placement_events *events, void *context)
{
	queue->events = events;
	queue->context = context;
}

struct event_queue *event_queue_new(struct loop *loop)
{
	struct event_queue *queue = g_new0(struct event_queue, 1);
	queue->loop = loop;
	queue->entries = g_array_new(FALSE, FALSE, sizeof(struct queued_event));
	queue->withdrawn = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
	return queue;
}

void event_queue_free(struct event_queue *queue)
{
	timer_stop(&queue->timer);
	g_array_unref(queue->entries);
	g_hash_table_unref(queue->withdrawn);
	g_free(queue);
}
