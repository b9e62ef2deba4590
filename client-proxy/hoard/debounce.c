#include "client-proxy/hoard/debounce.h"

#include "predict/idmap.h"

enum { TIMED_MAX = 16 * 1024, RELEASES_AT_ONCE = 256 };

struct touch {
	uint64_t ino;
	int64_t time;
	GList place;
};

struct debounce {
	struct loop *loop;
	const struct values *values;
	GHashTable *touches;
	GQueue by_time;
	struct idmap *flood; /* or NULL */
	int64_t flood_time;
	struct timer timer;
	void (*settled)(void *context, uint64_t ino);
	void *context;
};

static void release(void *context)
{
	struct debounce *settle = context;
	int64_t quiet_since = clock_now() - settle->values->staging_settle;
	for (unsigned count = 0; count < RELEASES_AT_ONCE; count++) {
		struct touch *first = g_queue_peek_head(&settle->by_time);
		if (!first || first->time > quiet_since)
			break;
		uint64_t ino = first->ino;
		g_queue_unlink(&settle->by_time, &first->place);
		g_hash_table_remove(settle->touches, &ino);
		settle->settled(settle->context, ino);
	}
	if (settle->flood && settle->flood_time <= quiet_since) {
		g_clear_pointer(&settle->flood, idmap_free);
		settle->settled(settle->context, 0);
	}
	debounce_review(settle);
}

void debounce_review(struct debounce *settle)
{
	const struct touch *first = g_queue_peek_head(&settle->by_time);
	int64_t earliest =
		MIN(first ? first->time : INT64_MAX, settle->flood ? settle->flood_time : INT64_MAX);
	if (earliest != INT64_MAX)
		timer_within(&settle->timer, settle->loop,
			     MIN(settle->values->staging_settle - (clock_now() - earliest), HOUR), release,
			     settle);
}

void debounce_touch(struct debounce *settle, uint64_t ino)
{
	struct touch *touch = g_hash_table_lookup(settle->touches, &ino);
	if (touch) {
		g_queue_unlink(&settle->by_time, &touch->place);
	} else if (settle->by_time.length < TIMED_MAX) {
		touch = g_new(struct touch, 1);
		*touch = (struct touch){.ino = ino, .place.data = touch};
		g_hash_table_insert(settle->touches, &touch->ino, touch);
	}
	if (touch) {
		touch->time = clock_now();
		g_queue_push_tail_link(&settle->by_time, &touch->place);
	} else {
		settle->flood = settle->flood ? settle->flood : idmap_new();
		settle->flood_time = clock_now();
		idmap_set(settle->flood, ino, 1);
	}
	debounce_review(settle);
}

bool debounce_holds(const struct debounce *settle, uint64_t ino)
{
	return g_hash_table_contains(settle->touches, &ino) ||
	       (settle->flood && idmap_get(settle->flood, ino));
}

void debounce_clear(struct debounce *settle)
{
	g_queue_init(&settle->by_time);
	g_hash_table_remove_all(settle->touches);
	g_clear_pointer(&settle->flood, idmap_free);
	timer_stop(&settle->timer);
}

struct debounce *debounce_new(struct loop *loop, const struct values *values,
			      void (*settled)(void *context, uint64_t ino), void *context)
{
	struct debounce *settle = g_new(struct debounce, 1);
	*settle =
		(struct debounce){.loop = loop,
				  .values = values,
				  .touches = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, g_free),
				  .settled = settled,
				  .context = context};
	return settle;
}

void debounce_free(struct debounce *settle)
{
	debounce_clear(settle);
	g_hash_table_unref(settle->touches);
	g_free(settle);
}
