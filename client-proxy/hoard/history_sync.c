#include "client-proxy/hoard/history_sync.h"

#include "common/base/log.h"

#define SAVE_EVERY MINUTE
#define FETCH_EVERY HOUR
#define LAST_SEND_WAIT (5 * SECOND)
/* A large history is saved less often, so that sending it takes no more than this many bytes a second. */
enum { SEND_RATE = 2048 };

struct history_sync {
	struct loop *loop;
	struct link *link;
	struct planner_thread *planner_thread;
	struct timer save, fetch, deadline;
	size_t size;
	unsigned sending;
	bool touched; /* since the last save */
	bool unsent;  /* the pump may lack what is saved */
	bool fetching, finishing, saved_last;
	task_fn fetched, done;
	void *fetched_context, *done_context;
};

static void call_done(void *context)
{
	struct history_sync *sync = context;
	task_fn done = sync->done;
	sync->done = NULL;
	timer_stop(&sync->deadline);
	if (done)
		done(sync->done_context);
}

static bool on_put(void *context, struct reader *body)
{
	struct history_sync *sync = context;
	uint32_t error = body ? wire_get_u32(body) : 0;
	if (error)
		log_line("the desktop could not keep this machine's history: %s", g_strerror((int)error));
	sync->unsent |= !body || error;
	if (!--sync->sending && sync->saved_last && sync->done)
		timer_start(&sync->deadline, sync->loop, 0, call_done, sync);
	return false;
}

static void send_history(void *context, GBytes *history)
{
	struct history_sync *sync = context;
	const void *data = g_bytes_get_data(history, &sync->size);
	sync->unsent = !link_is_up(sync->link);
	if (sync->unsent)
		return;
	GByteArray *message = link_request(sync->link, MSG_HISTORY_PUT, LANE_BULK, on_put, sync);
	wire_put_bytes(message, data, sync->size);
	link_send(sync->link, LANE_BULK, message);
	sync->sending++;
}

static void send_last(void *context, GBytes *history)
{
	struct history_sync *sync = context;
	sync->saved_last = true;
	send_history(sync, history);
	if (!sync->sending && sync->done)
		timer_start(&sync->deadline, sync->loop, 0, call_done, sync);
}

static void schedule_save(struct history_sync *sync);

/*
 * The latest opens are not in the history yet, since scan detection holds them back. So after the last open
 * there is one more save, which flushes them.
 */
static void save(void *context)
{
	struct history_sync *sync = context;
	planner_thread_save(sync->planner_thread, !sync->touched, send_history, sync);
	if (sync->touched)
		schedule_save(sync);
	sync->touched = false;
}

static void schedule_save(struct history_sync *sync)
{
	if (!sync->finishing)
		timer_within(&sync->save, sync->loop,
			     MAX(SAVE_EVERY, (int64_t)sync->size / SEND_RATE * SECOND), save, sync);
}

void history_sync_touch(struct history_sync *sync)
{
	if (!sync->touched)
		schedule_save(sync);
	sync->touched = true;
}

static bool on_history(void *context, struct reader *body)
{
	struct history_sync *sync = context;
	size_t size = 0;
	bool is_last = !body || wire_get_u8(body);
	const uint8_t *data = body ? wire_get_bytes(body, HISTORY_MAX, &size) : NULL;
	if (size && !sync->finishing)
		planner_thread_merge(sync->planner_thread, g_bytes_new(data, size));
	sync->fetching = !is_last && !body->failed;
	if (!sync->fetching)
		sync->fetched(sync->fetched_context);
	return sync->fetching;
}

static void fetch(void *context)
{
	struct history_sync *sync = context;
	if (sync->fetching || sync->finishing || !link_is_up(sync->link))
		return;
	sync->fetching = true;
	link_send(sync->link, LANE_BULK,
		  link_request(sync->link, MSG_HISTORY_GET, LANE_BULK, on_history, sync));
	timer_start(&sync->fetch, sync->loop, FETCH_EVERY, fetch, sync);
}

void history_sync_fetch(struct history_sync *sync)
{
	fetch(sync);
}

bool history_sync_is_fetching(const struct history_sync *sync)
{
	return sync->fetching;
}

static void on_link(void *context, bool up)
{
	struct history_sync *sync = context;
	fetch(sync);
	if (up && sync->unsent)
		schedule_save(sync);
}

void history_sync_finish(struct history_sync *sync, task_fn done, void *context)
{
	sync->finishing = true;
	sync->done = done;
	sync->done_context = context;
	timer_stop(&sync->save);
	timer_start(&sync->deadline, sync->loop, LAST_SEND_WAIT, call_done, sync);
	planner_thread_save(sync->planner_thread, true, send_last, sync);
}

void history_sync_watch(struct history_sync *sync, task_fn fetched, void *context)
{
	sync->fetched = fetched;
	sync->fetched_context = context;
}

struct history_sync *history_sync_new(struct loop *loop, struct link *link,
				      struct planner_thread *planner_thread)
{
	struct history_sync *sync = g_new(struct history_sync, 1);
	*sync = (struct history_sync){
		.loop = loop, .link = link, .planner_thread = planner_thread, .unsent = true};
	link_watch(link, on_link, sync);
	fetch(sync);
	return sync;
}

void history_sync_free(struct history_sync *sync)
{
	link_unwatch(sync->link, sync);
	timer_stop(&sync->save);
	timer_stop(&sync->fetch);
	timer_stop(&sync->deadline);
	g_free(sync);
}
