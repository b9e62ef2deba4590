/* Chooses between a surrogate and the pump for a fetch, and turns to the other when one lets it down. */
#include "client-proxy/cache/fetcher_internal.h"

#define PUMP_LATE_AFTER (250 * MILLISECOND) /* on top of twice the expected time */

/* The surrogate is slow or has failed, so ask the pump too. */
static void on_late(void *context)
{
	struct fetch *fetch = context;
	if (!fetch->at_pump)
		fetch_ask_pump(fetch_hold(fetch));
}

static void on_surrogate_done(void *context, GBytes *plain)
{
	struct fetch *fetch = context;
	fetch->at_surrogate = false;
	if (plain && g_bytes_get_size(plain) == fetch->size) {
		fetch_count_received(fetch, TIER_SURROGATE, fetch->size);
		fetch_finish(fetch, (struct fetch_result){.chunk = {plain, TIER_SURROGATE}});
	} else {
		on_late(fetch);
	}
	if (plain)
		g_bytes_unref(plain);
	fetch_release(fetch);
}

static bool ask_pool(struct fetch *fetch, int64_t *pump_time)
{
	static const struct fetch_events events = {on_late, on_surrogate_done};
	struct pool_read read = {fetch->key.ino, fetch->key.index, fetch->rest,
				 fetch->urgent,	 &events,	   fetch};
	fetch->at_surrogate = fetch->tried_surrogate =
		pool_fetch(fetch->fetcher->parts.pool, &read, pump_time);
	return fetch->at_surrogate;
}

void fetch_fall_back(void *context)
{
	struct fetch *fetch = context;
	if (fetch->passed_over && !fetch->tried_surrogate && !fetch->finished && !fetch->outdated &&
	    ask_pool(fetch, NULL))
		fetch_hold(fetch);
}

/* Takes over a reference if it returns true. The ticket may show that an old chunk will do. */
static bool ask_surrogate(struct fetch *fetch)
{
	const struct fetcher_parts *parts = &fetch->fetcher->parts;
	if (fetch->tried_surrogate || fetch->draft || !fetch->size)
		return false;
	fetch->draft = matcher_draft_by_ticket(parts->matcher, fetch->key, fetch->size);
	if (fetch->draft) {
		loop_post(parts->loop, fetch_finish_from_draft, fetch);
		return true;
	}
	int64_t pump_time = 0;
	if (ask_pool(fetch, fetch->speculative ? NULL : &pump_time))
		return true;
	fetch->passed_over = pump_time;
	if (pump_time)
		timer_start(&fetch->pump_late, parts->loop, 2 * pump_time + PUMP_LATE_AFTER, fetch_fall_back,
			    fetch);
	return false;
}

void fetch_choose_source(void *context)
{
	struct fetch *fetch = context;
	if (fetch->outdated || !ask_surrogate(fetch))
		fetch_ask_pump(fetch);
}
