#include "client-proxy/surrogates/event_queue.h"

struct entry {
	uint64_t ino;
	enum notice notice;
	int error;
};

struct notices {
	struct loop *loop;
	const struct placement_events *events;
	void *context;
	GArray *entries;
	GHashTable *withdrawn; /* from an ino to the index of the first entry that still counts for it */
	bool room_changed, ready;
	struct timer timer;
};

static void tell_entry(struct notices *notices, struct entry entry)
{
	if (entry.notice == NOTICE_STAGED)
		notices->events->staged(notices->context, entry.ino);
	else if (entry.notice == NOTICE_FAILED)
		notices->events->failed(notices->context, entry.ino, entry.error);
	else
		notices->events->lost(notices->context, entry.ino, entry.error);
}

static void tell(void *context)
{
	struct notices *notices = context;
	for (guint i = 0; notices->events && i < notices->entries->len; i++) {
		struct entry entry = g_array_index(notices->entries, struct entry, i);
		if (i >= GPOINTER_TO_UINT(g_hash_table_lookup(notices->withdrawn, &entry.ino)))
			tell_entry(notices, entry);
	}
	g_array_unref(notices->entries);
	notices->entries = g_array_new(FALSE, FALSE, sizeof(struct entry));
	g_hash_table_remove_all(notices->withdrawn);
	bool room_changed = notices->room_changed, ready = notices->ready;
	notices->room_changed = notices->ready = false;
	if (notices->events && room_changed)
		notices->events->room_changed(notices->context);
	if (notices->events && ready)
		notices->events->ready(notices->context);
}

static void tell_soon(struct notices *notices)
{
	timer_within(&notices->timer, notices->loop, 0, tell, notices);
}

void notices_add(struct notices *notices, enum notice notice, uint64_t ino, int error)
{
	struct entry entry = {ino, notice, error};
	g_array_append_val(notices->entries, entry);
	tell_soon(notices);
}

void notices_room_changed(struct notices *notices)
{
	notices->room_changed = true;
	tell_soon(notices);
}

void notices_ready(struct notices *notices)
{
	notices->ready = true;
	tell_soon(notices);
}

void notices_withdraw(struct notices *notices, uint64_t ino)
{
	if (notices->entries->len)
		g_hash_table_replace(notices->withdrawn, g_memdup2(&ino, sizeof ino),
				     GUINT_TO_POINTER(notices->entries->len));
}

void notices_watch(struct notices *notices, const struct placement_events *events, void *context)
{
	notices->events = events;
	notices->context = context;
}

struct notices *notices_new(struct loop *loop)
{
	struct notices *notices = g_new0(struct notices, 1);
	notices->loop = loop;
	notices->entries = g_array_new(FALSE, FALSE, sizeof(struct entry));
	notices->withdrawn = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
	return notices;
}

void notices_free(struct notices *notices)
{
	timer_stop(&notices->timer);
	g_array_unref(notices->entries);
	g_hash_table_unref(notices->withdrawn);
	g_free(notices);
}
