#include "client-proxy/hoard/executor.h"

#include <errno.h>

enum { MOVES_AT_ONCE = 128 };

struct queue {
	GArray *items;
	guint next;
};

struct executor {
	struct loop *loop;
	struct pool *pool;
	const struct debounce *debounce;
	struct queue drops, urgent, planned;
	struct idmap *wanted; /* in a queue, and not dropped since */
	struct idmap *excluded, *placed;
	struct backlog backlog;
	struct timer timer;
	task_fn drained;
	void *context;
};

static bool is_empty(const struct queue *queue)
{
	return queue->next == queue->items->len;
}

static void reset_queue(struct queue *queue, guint item_size)
{
	if (queue->items)
		g_array_unref(queue->items);
	*queue = (struct queue){g_array_new(FALSE, FALSE, item_size), 0};
}

static void advance(struct queue *queue)
{
	if (++queue->next == queue->items->len)
		reset_queue(queue, g_array_get_element_size(queue->items));
}

static void drop_next(struct executor *executor)
{
	uint64_t ino = g_array_index(executor->drops.items, uint64_t, executor->drops.next);
	advance(&executor->drops);
	if (!idmap_get(executor->wanted, ino))
		placement_drop(executor->pool, ino);
}

/* Offers the next file to the pool, and skips it if it does not fit. False if the pool is busy. */
static bool stage_next(struct executor *executor, struct queue *queue)
{
	struct move move = g_array_index(queue->items, struct move, queue->next);
	if (idmap_get(executor->wanted, move.id) && !idmap_get(executor->excluded, move.id) &&
	    !debounce_holds(executor->debounce, move.id)) {
		int error = placement_stage(executor->pool, move.id, queue == &executor->urgent);
		if (error == -EAGAIN)
			return false;
		if (executor->placed && (!error || error == -EALREADY))
			idmap_set(executor->placed, move.id, 1);
	}
	idmap_set(executor->wanted, move.id, 0);
	executor->backlog.files--;
	executor->backlog.bytes -= move.size;
	advance(queue);
	return true;
}

static void run_moves(void *context)
{
	struct executor *executor = context;
	for (unsigned count = 0; !executor_is_idle(executor); count++) {
		if (count == MOVES_AT_ONCE) {
			executor_resume(executor);
			return;
		}
		if (!is_empty(&executor->drops))
			drop_next(executor);
		else if (!stage_next(executor,
				     is_empty(&executor->urgent) ? &executor->planned : &executor->urgent))
			return;
	}
	executor->drained(executor->context);
}

void executor_resume(struct executor *executor)
{
	timer_within(&executor->timer, executor->loop, 0, run_moves, executor);
}

void executor_clear(struct executor *executor)
{
	reset_queue(&executor->urgent, sizeof(struct move));
	reset_queue(&executor->planned, sizeof(struct move));
	g_clear_pointer(&executor->wanted, idmap_free);
	executor->wanted = idmap_new();
	executor->backlog = (struct backlog){0};
}

static void enqueue(struct executor *executor, struct queue *queue, struct move move)
{
	g_array_append_val(queue->items, move);
	idmap_set(executor->wanted, move.id, 1);
	executor->backlog.files++;
	executor->backlog.bytes += move.size;
}

void executor_take(struct executor *executor, const struct moves *moves, bool is_plan, bool is_forced)
{
	if (is_plan) {
		executor_clear(executor);
		executor->backlog = (struct backlog){moves->unlisted_files, moves->unlisted_bytes};
	}
	g_array_append_vals(executor->drops.items, moves->drop->data, moves->drop->len);
	for (guint i = 0; !is_plan && i < moves->drop->len; i++)
		idmap_set(executor->wanted, g_array_index(moves->drop, uint64_t, i), 0);
	for (guint i = 0; i < moves->stage->len; i++)
		enqueue(executor, is_plan ? &executor->planned : &executor->urgent,
			g_array_index(moves->stage, struct move, i));
	for (guint i = 0; i < moves->portions->len; i++) {
		const struct portion_move *move = &g_array_index(moves->portions, struct portion_move, i);
		uint64_t missing = placement_limit(executor->pool, move->id, move->cost, is_forced);
		if (move->cost && is_plan)
			enqueue(executor, &executor->planned, (struct move){move->id, missing});
	}
	if (is_plan || !executor_is_idle(executor))
		executor_resume(executor);
}

void executor_exclude(struct executor *executor, uint64_t ino, bool excluded)
{
	idmap_set(executor->excluded, ino, excluded);
}

void executor_track(struct executor *executor, bool tracking)
{
	g_clear_pointer(&executor->placed, idmap_free);
	executor->placed = tracking ? idmap_new() : NULL;
}

static void copy_id(void *copy, uint64_t ino)
{
	idmap_set(copy, ino, 1);
}

struct idmap *executor_placed(const struct executor *executor)
{
	struct idmap *copy = executor->placed ? idmap_new() : NULL;
	if (copy)
		idmap_each(executor->placed, copy_id, copy);
	return copy;
}

struct backlog executor_backlog(const struct executor *executor)
{
	return executor->backlog;
}

bool executor_is_dropping(const struct executor *executor)
{
	return !is_empty(&executor->drops);
}

bool executor_is_idle(const struct executor *executor)
{
	return is_empty(&executor->drops) && is_empty(&executor->urgent) && is_empty(&executor->planned);
}

struct executor *executor_new(struct loop *loop, struct pool *pool, const struct debounce *debounce,
			      task_fn drained, void *context)
{
	struct executor *executor = g_new(struct executor, 1);
	*executor = (struct executor){.loop = loop,
				      .pool = pool,
				      .debounce = debounce,
				      .excluded = idmap_new(),
				      .drained = drained,
				      .context = context};
	reset_queue(&executor->drops, sizeof(uint64_t));
	executor_clear(executor);
	return executor;
}

void executor_free(struct executor *executor)
{
	timer_stop(&executor->timer);
	g_array_unref(executor->drops.items);
	g_array_unref(executor->urgent.items);
	g_array_unref(executor->planned.items);
	idmap_free(executor->wanted);
	idmap_free(executor->excluded);
	g_clear_pointer(&executor->placed, idmap_free);
	g_free(executor);
}
