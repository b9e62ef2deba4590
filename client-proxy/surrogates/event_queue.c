#include "client-proxy/surrogates/event_queue.h"

struct queued_event {
	uint64_t ino;
	enum placement_event notice;
	int error;
};

struct event_queue {
	struct loop *loop;
	const struct placement_events *events;
	void *context;
	GArray *entries;
	GHashTable *withdrawn; /* from an ino to the index of the first entry that still counts for it */
	bool room_changed, ready;
	struct timer timer;
};

static void tell_entry(struct event_queue *event_queue, struct queued_event entry)
{
	if (entry.notice == NOTICE_STAGED)
		event_queue->events->staged(event_queue->context, entry.ino);
	else if (entry.notice == NOTICE_FAILED)
		event_queue->events->failed(event_queue->context, entry.ino, entry.error);
	else
		event_queue->events->lost(event_queue->context, entry.ino, entry.error);
}

static void tell(void *context)
{
	struct event_queue *event_queue = context;
	for (guint i = 0; event_queue->events && i < event_queue->entries->len; i++) {
		struct queued_event entry = g_array_index(event_queue->entries, struct queued_event, i);
		if (i >= GPOINTER_TO_UINT(g_hash_table_lookup(event_queue->withdrawn, &entry.ino)))
			tell_entry(event_queue, entry);
	}
	g_array_unref(event_queue->entries);
	event_queue->entries = g_array_new(FALSE, FALSE, sizeof(struct queued_event));
	g_hash_table_remove_all(event_queue->withdrawn);
	bool room_changed = event_queue->room_changed, ready = event_queue->ready;
	event_queue->room_changed = event_queue->ready = false;
	if (event_queue->events && room_changed)
		event_queue->events->room_changed(event_queue->context);
	if (event_queue->events && ready)
		event_queue->events->ready(event_queue->context);
}

static void tell_soon(struct event_queue *event_queue)
{
	timer_within(&event_queue->timer, event_queue->loop, 0, tell, event_queue);
}

void event_queue_add(struct event_queue *event_queue, enum placement_event notice, uint64_t ino, int error)
{
	struct queued_event entry = {ino, notice, error};
	g_array_append_val(event_queue->entries, entry);
	tell_soon(event_queue);
}

void event_queue_room_changed(struct event_queue *event_queue)
{
	event_queue->room_changed = true;
	tell_soon(event_queue);
}

void event_queue_ready(struct event_queue *event_queue)
{
	event_queue->ready = true;
	tell_soon(event_queue);
}

void event_queue_withdraw(struct event_queue *event_queue, uint64_t ino)
{
	if (event_queue->entries->len)
		g_hash_table_replace(event_queue->withdrawn, g_memdup2(&ino, sizeof ino),
				     GUINT_TO_POINTER(event_queue->entries->len));
}

void event_queue_watch(struct event_queue *event_queue, const struct placement_events *events, void *context)
{
	event_queue->events = events;
	event_queue->context = context;
}

struct event_queue *event_queue_new(struct loop *loop)
{
	struct event_queue *event_queue = g_new0(struct event_queue, 1);
	event_queue->loop = loop;
	event_queue->entries = g_array_new(FALSE, FALSE, sizeof(struct queued_event));
	event_queue->withdrawn = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
	return event_queue;
}

void event_queue_free(struct event_queue *event_queue)
{
	timer_stop(&event_queue->timer);
	g_array_unref(event_queue->entries);
	g_hash_table_unref(event_queue->withdrawn);
	g_free(event_queue);
}
