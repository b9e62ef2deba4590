#include "client-proxy/hoard/executor.h"

#include <errno.h>

enum { MOVES_AT_ONCE = 128 };

struct queue {
	GArray *items;
	guint next;
};

struct feeder {
	struct loop *loop;
	struct pool *pool;
	const struct settle *settle;
	struct queue drops, urgent, planned;
	struct idmap *wanted; /* in a queue, and not dropped since */
	struct idmap *barred, *placed;
	struct backlog backlog;
	struct timer timer;
	task_fn drained;
	void *context;
};

static bool is_empty(const struct queue *queue)
{
	return queue->next == queue->items->len;
}

static void renew(struct queue *queue, guint item_size)
{
	if (queue->items)
		g_array_unref(queue->items);
	*queue = (struct queue){g_array_new(FALSE, FALSE, item_size), 0};
}

static void advance(struct queue *queue)
{
	if (++queue->next == queue->items->len)
		renew(queue, g_array_get_element_size(queue->items));
}

static void drop_next(struct feeder *feeder)
{
	uint64_t ino = g_array_index(feeder->drops.items, uint64_t, feeder->drops.next);
	advance(&feeder->drops);
	if (!idmap_get(feeder->wanted, ino) && placement_of(feeder->pool, ino) != PLACED_NOT)
		placement_drop(feeder->pool, ino);
}

/* False if the pool takes no more for now. A file that does not fit after all is passed over. */
static bool stage_next(struct feeder *feeder, struct queue *queue)
{
	struct move move = g_array_index(queue->items, struct move, queue->next);
	if (idmap_get(feeder->wanted, move.id) && !idmap_get(feeder->barred, move.id) &&
	    !settle_holds(feeder->settle, move.id)) {
		int error = placement_stage(feeder->pool, move.id, queue == &feeder->urgent);
		if (error == -EAGAIN)
			return false;
		if (feeder->placed && (!error || error == -EALREADY))
			idmap_set(feeder->placed, move.id, 1);
	}
	idmap_set(feeder->wanted, move.id, 0);
	feeder->backlog.files--;
	feeder->backlog.bytes -= move.size;
	advance(queue);
	return true;
}

static void feed(void *context)
{
	struct feeder *feeder = context;
	for (unsigned count = 0; !feeder_is_idle(feeder); count++) {
		if (count == MOVES_AT_ONCE) {
			feeder_resume(feeder);
			return;
		}
		if (!is_empty(&feeder->drops))
			drop_next(feeder);
		else if (!stage_next(feeder, is_empty(&feeder->urgent) ? &feeder->planned : &feeder->urgent))
			return;
	}
	feeder->drained(feeder->context);
}

void feeder_resume(struct feeder *feeder)
{
	timer_within(&feeder->timer, feeder->loop, 0, feed, feeder);
}

void feeder_clear(struct feeder *feeder)
{
	renew(&feeder->urgent, sizeof(struct move));
	renew(&feeder->planned, sizeof(struct move));
	g_clear_pointer(&feeder->wanted, idmap_free);
	feeder->wanted = idmap_new();
	feeder->backlog = (struct backlog){0};
}

void feeder_take(struct feeder *feeder, const struct moves *moves, bool is_plan)
{
	if (is_plan) {
		feeder_clear(feeder);
		feeder->backlog = (struct backlog){moves->unlisted_files, moves->unlisted_bytes};
	}
	g_array_append_vals(feeder->drops.items, moves->drop->data, moves->drop->len);
	for (guint i = 0; !is_plan && i < moves->drop->len; i++)
		idmap_set(feeder->wanted, g_array_index(moves->drop, uint64_t, i), 0);
	g_array_append_vals(is_plan ? feeder->planned.items : feeder->urgent.items, moves->stage->data,
			    moves->stage->len);
	for (guint i = 0; i < moves->stage->len; i++) {
		const struct move *move = &g_array_index(moves->stage, struct move, i);
		idmap_set(feeder->wanted, move->id, 1);
		feeder->backlog.files++;
		feeder->backlog.bytes += move->size;
	}
	if (is_plan || !feeder_is_idle(feeder))
		feeder_resume(feeder);
}

void feeder_bar(struct feeder *feeder, uint64_t ino, bool barred)
{
	idmap_set(feeder->barred, ino, barred);
}

void feeder_track(struct feeder *feeder, bool tracking)
{
	g_clear_pointer(&feeder->placed, idmap_free);
	feeder->placed = tracking ? idmap_new() : NULL;
}

static void copy_id(void *copy, uint64_t ino)
{
	idmap_set(copy, ino, 1);
}

struct idmap *feeder_placed(const struct feeder *feeder)
{
	struct idmap *copy = feeder->placed ? idmap_new() : NULL;
	if (copy)
		idmap_each(feeder->placed, copy_id, copy);
	return copy;
}

struct backlog feeder_backlog(const struct feeder *feeder)
{
	return feeder->backlog;
}

bool feeder_is_dropping(const struct feeder *feeder)
{
	return !is_empty(&feeder->drops);
}

bool feeder_is_idle(const struct feeder *feeder)
{
	return is_empty(&feeder->drops) && is_empty(&feeder->urgent) && is_empty(&feeder->planned);
}

struct feeder *feeder_new(struct loop *loop, struct pool *pool, const struct settle *settle, task_fn drained,
			  void *context)
{
	struct feeder *feeder = g_new(struct feeder, 1);
	*feeder = (struct feeder){.loop = loop,
				  .pool = pool,
				  .settle = settle,
				  .barred = idmap_new(),
				  .drained = drained,
				  .context = context};
	renew(&feeder->drops, sizeof(uint64_t));
	feeder_clear(feeder);
	return feeder;
}

void feeder_free(struct feeder *feeder)
{
	timer_stop(&feeder->timer);
	g_array_unref(feeder->drops.items);
	g_array_unref(feeder->urgent.items);
	g_array_unref(feeder->planned.items);
	idmap_free(feeder->wanted);
	idmap_free(feeder->barred);
	g_clear_pointer(&feeder->placed, idmap_free);
	g_free(feeder);
}
