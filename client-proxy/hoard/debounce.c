#include "client-proxy/hoard/debounce.h"

#include "predict/idmap.h"

enum { TIMED_MAX = 16 * 1024, RELEASES_AT_ONCE = 256 };

struct touch {
	uint64_t ino;
	int64_t time;
	GList link;
};

struct debounce {
	struct loop *loop;
	const struct values *values;
	GHashTable *touches;
	GQueue by_time;
	struct idmap *overflow; /* the files past TIMED_MAX, which share `overflow_time`; or NULL */
	int64_t overflow_time;
	struct timer timer;
	void (*quiet)(void *context, uint64_t ino);
	void *context;
};

static void release(void *context)
{
	struct debounce *debounce = context;
	int64_t quiet_since = clock_now() - debounce->values->staging_settle;
	for (unsigned count = 0; count < RELEASES_AT_ONCE; count++) {
		struct touch *first = g_queue_peek_head(&debounce->by_time);
		if (!first || first->time > quiet_since)
			break;
		uint64_t ino = first->ino;
		g_queue_unlink(&debounce->by_time, &first->link);
		g_hash_table_remove(debounce->touches, &ino);
		debounce->quiet(debounce->context, ino);
	}
	if (debounce->overflow && debounce->overflow_time <= quiet_since) {
		g_clear_pointer(&debounce->overflow, idmap_free);
		debounce->quiet(debounce->context, 0);
	}
	debounce_review(debounce);
}

void debounce_review(struct debounce *debounce)
{
	const struct touch *first = g_queue_peek_head(&debounce->by_time);
	int64_t earliest = MIN(first ? first->time : INT64_MAX,
			       debounce->overflow ? debounce->overflow_time : INT64_MAX);
	if (earliest != INT64_MAX)
		timer_within(&debounce->timer, debounce->loop,
			     MIN(debounce->values->staging_settle - (clock_now() - earliest), HOUR), release,
			     debounce);
}

void debounce_touch(struct debounce *debounce, uint64_t ino)
{
	struct touch *touch = g_hash_table_lookup(debounce->touches, &ino);
	if (touch) {
		g_queue_unlink(&debounce->by_time, &touch->link);
	} else if (debounce->by_time.length < TIMED_MAX) {
		touch = g_new(struct touch, 1);
		*touch = (struct touch){.ino = ino, .link.data = touch};
		g_hash_table_insert(debounce->touches, &touch->ino, touch);
	}
	if (touch) {
		touch->time = clock_now();
		g_queue_push_tail_link(&debounce->by_time, &touch->link);
	} else {
		debounce->overflow = debounce->overflow ? debounce->overflow : idmap_new();
		debounce->overflow_time = clock_now();
		idmap_set(debounce->overflow, ino, 1);
	}
	debounce_review(debounce);
}

bool debounce_holds(const struct debounce *debounce, uint64_t ino)
{
	return g_hash_table_contains(debounce->touches, &ino) ||
	       (debounce->overflow && idmap_get(debounce->overflow, ino));
}

void debounce_clear(struct debounce *debounce)
{
	g_queue_init(&debounce->by_time);
	g_hash_table_remove_all(debounce->touches);
	g_clear_pointer(&debounce->overflow, idmap_free);
	timer_stop(&debounce->timer);
}

struct debounce *debounce_new(struct loop *loop, const struct values *values,
			      void (*quiet)(void *context, uint64_t ino), void *context)
{
	struct debounce *debounce = g_new(struct debounce, 1);
	*debounce =
		(struct debounce){.loop = loop,
				  .values = values,
				  .touches = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, g_free),
				  .quiet = quiet,
				  .context = context};
	return debounce;
}

void debounce_free(struct debounce *debounce)
{
	debounce_clear(debounce);
	g_hash_table_unref(debounce->touches);
	g_free(debounce);
}
