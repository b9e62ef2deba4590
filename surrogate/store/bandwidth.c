/* Start-time fair queuing in front of a token bucket. */
#include "surrogate/store/bandwidth.h"

#include "common/base/rate_limit.h"

#define BURST (20 * MILLISECOND)

struct bandwidth {
	struct loop *loop;
	struct rate_limit limit;
	uint64_t virtual_time;
	GSequence *queue;
	struct timer timer;
};

struct bandwidth *bandwidth_new(struct loop *loop, uint64_t bytes_per_second)
{
	struct bandwidth *bandwidth = g_new(struct bandwidth, 1);
	*bandwidth = (struct bandwidth){.loop = loop, .queue = g_sequence_new(NULL)};
	rate_limit_set(&bandwidth->limit, bytes_per_second, BURST);
	return bandwidth;
}

void bandwidth_free(struct bandwidth *bandwidth)
{
	timer_stop(&bandwidth->timer);
	g_sequence_free(bandwidth->queue);
	g_free(bandwidth);
}

static bool spend(struct bandwidth *bandwidth, size_t bytes)
{
	if (rate_limit_delay(&bandwidth->limit))
		return false;
	rate_limit_spend(&bandwidth->limit, (int64_t)bytes);
	return true;
}

bool bandwidth_cancel(struct bandwidth_wait *wait)
{
	if (!wait->place)
		return false;
	g_sequence_remove(g_steal_pointer(&wait->place));
	if (!--wait->flow->waiting)
		wait->flow->parent->waiting--;
	return true;
}

static void release(void *context)
{
	struct bandwidth *bandwidth = context;
	while (!g_sequence_is_empty(bandwidth->queue)) {
		struct bandwidth_wait *wait = g_sequence_get(g_sequence_get_begin_iter(bandwidth->queue));
		if (!spend(bandwidth, wait->bytes)) {
			timer_start(&bandwidth->timer, bandwidth->loop, rate_limit_delay(&bandwidth->limit),
				    release, bandwidth);
			return;
		}
		bandwidth->virtual_time = wait->start;
		bandwidth_cancel(wait);
		wait->call(wait->context);
	}
}

static int earliest_first(const void *a, const void *b, G_GNUC_UNUSED void *unused)
{
	const struct bandwidth_wait *first = a, *second = b;
	return (first->start > second->start) - (first->start < second->start);
}

bool bandwidth_ask(struct bandwidth *bandwidth, struct flow *flow, size_t bytes, struct bandwidth_wait *wait,
		   task_fn call, void *context)
{
	if (!bandwidth->limit.rate || (g_sequence_is_empty(bandwidth->queue) && spend(bandwidth, bytes)))
		return true;
	if (!flow->waiting++)
		flow->parent->waiting++;
	*wait = (struct bandwidth_wait){NULL,  flow, MAX(bandwidth->virtual_time, flow->finish),
					bytes, call, context};
	/* Weight the bytes by the number of waiting clients that share the address. */
	flow->finish = wait->start + (uint64_t)bytes * flow->parent->waiting;
	wait->place = g_sequence_insert_sorted(bandwidth->queue, wait, earliest_first, NULL);
	timer_within(&bandwidth->timer, bandwidth->loop, rate_limit_delay(&bandwidth->limit), release,
		     bandwidth);
	return false;
}
