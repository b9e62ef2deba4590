/* Start-time fair queuing in front of a token bucket. */
#include "surrogate/store/bandwidth.h"

#define BURST (20 * MILLISECOND)

struct arbiter {
	struct loop *loop;
	uint64_t rate;
	int64_t free_at; /* when the link will have carried all that was let through */
	uint64_t virtual_time;
	GSequence *queue;
	struct timer timer;
};

struct arbiter *arbiter_new(struct loop *loop, uint64_t bytes_per_second)
{
	struct arbiter *arbiter = g_new(struct arbiter, 1);
	*arbiter = (struct arbiter){.loop = loop, .rate = bytes_per_second, .queue = g_sequence_new(NULL)};
	return arbiter;
}

void arbiter_free(struct arbiter *arbiter)
{
	timer_stop(&arbiter->timer);
	g_sequence_free(arbiter->queue);
	g_free(arbiter);
}

static bool spend(struct arbiter *arbiter, size_t bytes)
{
	int64_t now = clock_now();
	if (arbiter->free_at > now)
		return false;
	arbiter->free_at =
		MAX(arbiter->free_at, now - BURST) + (int64_t)((uint64_t)bytes * SECOND / arbiter->rate);
	return true;
}

bool turn_cancel(struct turn *turn)
{
	if (!turn->place)
		return false;
	g_sequence_remove(g_steal_pointer(&turn->place));
	if (!--turn->flow->waiting)
		turn->flow->parent->waiting--;
	return true;
}

static void release(void *context)
{
	struct arbiter *arbiter = context;
	while (!g_sequence_is_empty(arbiter->queue)) {
		struct turn *turn = g_sequence_get(g_sequence_get_begin_iter(arbiter->queue));
		if (!spend(arbiter, turn->bytes)) {
			timer_start(&arbiter->timer, arbiter->loop, arbiter->free_at - clock_now(), release,
				    arbiter);
			return;
		}
		arbiter->virtual_time = turn->start;
		turn_cancel(turn);
		turn->call(turn->context);
	}
}

static int earliest_first(const void *a, const void *b, G_GNUC_UNUSED void *unused)
{
	const struct turn *first = a, *second = b;
	return (first->start > second->start) - (first->start < second->start);
}

bool arbiter_ask(struct arbiter *arbiter, struct flow *flow, size_t bytes, struct turn *turn, task_fn call,
		 void *context)
{
	if (!arbiter->rate || (g_sequence_is_empty(arbiter->queue) && spend(arbiter, bytes)))
		return true;
	if (!flow->waiting++)
		flow->parent->waiting++;
	*turn = (struct turn){NULL, flow, MAX(arbiter->virtual_time, flow->finish), bytes, call, context};
	/* Bytes count as many times over as there are clients to split the address's part. */
	flow->finish = turn->start + (uint64_t)bytes * flow->parent->waiting;
	turn->place = g_sequence_insert_sorted(arbiter->queue, turn, earliest_first, NULL);
	timer_within(&arbiter->timer, arbiter->loop, arbiter->free_at - clock_now(), release, arbiter);
	return false;
}
