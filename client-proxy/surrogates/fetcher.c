#include "client-proxy/surrogates/fetcher.h"

#include <errno.h>

/* Long enough for a busy CPU or a lost packet, and short enough to pass for a hiccup. */
#define PATIENCE (250 * MILLISECOND)
#define SLOW_MOST SECOND
#define SILENT_MOST (4 * SECOND) /* when there is no pump to turn to */
#define STARVED_AFTER (2 * SECOND)
#define REQUEST_WITHIN (20 * SECOND)
#define LATENESS_REMEMBERED (10 * SECOND)

enum {
	REQUESTS_MOST = 6,
	URGENT_REQUESTS_MOST = 16,
	REQUEST_BYTES_LEAST = 96 * 1024, /* a request grows to this before the next one starts */
	REQUEST_BYTES_MOST = 768 * 1024,
	REQUEST_BLOBS_MOST = 64,
	INLINE_MOST = 32 * 1024,    /* opening less than this is quicker than waking a worker */
	PROGRESS_STEP = 128 * 1024, /* so much for each spell of patience is busy, not slow: 4 Mb/s */
	LATENESSES_MOST = 3,
};

struct fetch {
	GList link;
	struct fetcher *fetcher; /* NULL if that went while a worker had the blob */
	struct claim claim;
	const struct fetch_events *events;
	void *context;
	bool urgent, raced;
	int error; /* why there is no blob */
	GBytes *blob, *plain;
};

struct request {
	GList link;
	struct fetcher *fetcher;
	struct transfer *transfer;
	GQueue fetches; /* still to come, in order */
	bool many, alone;
	size_t seen, parsed;
	int64_t started, heard;
};

struct fetcher {
	struct fetcher_parts parts;
	uint64_t lease; /* of all that is waiting or asked for */
	GQueue waiting, requests, opening;
	size_t waiting_bytes;
	struct timer dispatch, watchdog;
	int64_t progressed, heard; /* when it last kept up, and when it last sent anything */
	size_t step;		   /* bytes since `progressed` */
	int64_t slow_since;	   /* 0 while it keeps up */
	int64_t last_late;
	unsigned latenesses;
};

static void dispatch(void *context);
static void on_watchdog(void *context);

static struct fetch *pop_fetch(GQueue *queue)
{
	GList *link = g_queue_pop_head_link(queue);
	return link ? link->data : NULL;
}

static void finish(struct fetch *fetch)
{
	fetch->events->done(fetch->context, fetch->plain);
	g_clear_pointer(&fetch->blob, g_bytes_unref);
	g_free(fetch);
}

static void open_blob(void *context)
{
	struct fetch *fetch = context;
	size_t size;
	const void *blob = g_bytes_get_data(fetch->blob, &size);
	fetch->plain = blob_open(fetch->claim.key, fetch->claim.chunk, fetch->claim.name.hash, blob, size);
}

static void on_opened(void *context)
{
	struct fetch *fetch = context;
	if (fetch->fetcher) {
		g_queue_unlink(&fetch->fetcher->opening, &fetch->link);
		if (!fetch->plain)
			surrogate_lied(fetch->fetcher->parts.surrogate);
	}
	finish(fetch);
}

/* Ends fetches that are in no request any more. Their callbacks may start others. */
static void settle(struct fetcher *fetcher, GQueue *fetches)
{
	for (struct fetch *fetch; (fetch = pop_fetch(fetches));) {
		if (!fetch->blob) {
			if (fetch->error == -ENOENT)
				fetcher->parts.missing(fetcher->parts.context, &fetch->claim);
			finish(fetch);
			continue;
		}
		g_queue_push_tail_link(&fetcher->opening, &fetch->link);
		if (g_bytes_get_size(fetch->blob) > INLINE_MOST) {
			workers_run(fetcher->parts.workers, open_blob, on_opened, fetch);
		} else {
			open_blob(fetch);
			on_opened(fetch);
		}
	}
}

/* Moves what the request has not delivered to `ended`. */
static void end_request(struct request *request, GQueue *ended)
{
	g_queue_unlink(&request->fetcher->requests, &request->link);
	g_clear_pointer(&request->transfer, http_cancel);
	for (struct fetch *fetch; (fetch = pop_fetch(&request->fetches));)
		g_queue_push_tail_link(ended, &fetch->link);
	g_free(request);
}

static void fail_all(struct fetcher *fetcher)
{
	GQueue ended = fetcher->waiting;
	g_queue_init(&fetcher->waiting);
	fetcher->waiting_bytes = 0;
	while (fetcher->requests.head)
		end_request(fetcher->requests.head->data, &ended);
	fetcher->slow_since = 0;
	settle(fetcher, &ended);
}

static int64_t patience_of(const struct fetcher *fetcher)
{
	return PATIENCE + MIN(2 * surrogate_distance(fetcher->parts.surrogate), PATIENCE);
}

static void note_progress(struct fetcher *fetcher, int64_t now, bool timely)
{
	if (timely)
		fetcher->slow_since = 0;
	fetcher->progressed = now;
	fetcher->step = 0;
}

static void note_bytes(struct request *request, size_t size)
{
	struct fetcher *fetcher = request->fetcher;
	int64_t now = fetcher->heard = request->heard = clock_now();
	fetcher->step += size - MIN(request->seen, size);
	request->seen = size;
	if (fetcher->step >= PROGRESS_STEP)
		note_progress(fetcher, now, now - fetcher->progressed < patience_of(fetcher));
}

/* Moves the fetches whose records are whole to `arrived`. False if a record is not what was asked for. */
static bool take_records(struct request *request, const uint8_t *body, size_t size, GQueue *arrived)
{
	struct reader in = wire_reader(size ? body + request->parsed : NULL, size - request->parsed);
	while (request->fetches.head) {
		struct fetch *fetch = request->fetches.head->data;
		const uint8_t *blob;
		int error = surrogate_parse_next_blob(&in, &fetch->claim.name, &blob);
		if (error == -EAGAIN || error == -EPROTO)
			return error == -EAGAIN;
		request->parsed = size - in.left;
		fetch->error = error;
		fetch->blob = error ? NULL : g_bytes_new(blob, fetch->claim.name.size);
		g_queue_push_tail_link(arrived, g_queue_pop_head_link(&request->fetches));
	}
	return true;
}

static void on_received(void *context, const uint8_t *body, size_t size)
{
	struct request *request = context;
	struct fetcher *fetcher = request->fetcher;
	GQueue arrived = G_QUEUE_INIT;
	note_bytes(request, size);
	if (request->many && !take_records(request, body, size, &arrived)) {
		surrogate_lied(fetcher->parts.surrogate);
		end_request(request, &arrived);
	}
	settle(fetcher, &arrived);
}

static void take_reply(struct request *request, const struct http_reply *reply, GQueue *arrived)
{
	struct surrogate *surrogate = request->fetcher->parts.surrogate;
	g_autofree char *why = NULL;
	size_t size;
	const uint8_t *body = g_bytes_get_data(reply->body, &size);
	int error = surrogate_outcome(NULL, reply, &why);
	if (error == -ENOENT || error == -ENOKEY) {
		for (GList *each = request->fetches.head; each; each = each->next)
			((struct fetch *)each->data)->error = -ENOENT;
	} else if (error) {
		surrogate_failed(surrogate, why);
	} else if (!request->many) {
		((struct fetch *)request->fetches.head->data)->blob = g_bytes_ref(reply->body);
	} else if (!take_records(request, body, size, arrived) || request->fetches.length) {
		surrogate_lied(surrogate);
	}
	if (error)
		return;
	note_bytes(request, size);
	if (request->heard - request->started < patience_of(request->fetcher))
		note_progress(request->fetcher, request->heard, true);
	if (request->alone && !request->many)
		surrogate_measured(surrogate, reply->wait);
}

static void on_done(void *context, const struct http_reply *reply)
{
	struct request *request = context;
	struct fetcher *fetcher = request->fetcher;
	GQueue ended = G_QUEUE_INIT;
	request->transfer = NULL;
	take_reply(request, reply, &ended);
	end_request(request, &ended);
	settle(fetcher, &ended);
	if (fetcher->waiting.length)
		dispatch(fetcher);
}

/* Asks for the first blobs that wait, up to about `bytes`. */
static void start_request(struct fetcher *fetcher, size_t bytes)
{
	static const struct http_events events = {.done = on_done, .received = on_received};
	struct surrogate *surrogate = fetcher->parts.surrogate;
	struct request *request = g_new0(struct request, 1);
	struct blob_name names[REQUEST_BLOBS_MOST];
	size_t count = 0, taken = 0;
	do {
		struct fetch *fetch = pop_fetch(&fetcher->waiting);
		g_queue_push_tail_link(&request->fetches, &fetch->link);
		names[count++] = fetch->claim.name;
		taken += fetch->claim.name.size;
	} while (fetcher->waiting.head && count < REQUEST_BLOBS_MOST && taken < bytes);
	fetcher->waiting_bytes -= taken;

	request->link.data = request;
	request->fetcher = fetcher;
	request->many = count > 1;
	request->alone = !fetcher->requests.length;
	request->started = request->heard = clock_now();
	if (request->alone) {
		note_progress(fetcher, request->started, false);
		fetcher->heard = request->started;
	}
	g_queue_push_tail_link(&fetcher->requests, &request->link);
	struct surrogate_request call;
	if (request->many)
		surrogate_get_many(&call, surrogate->session.id, names, count);
	else
		surrogate_get(&call, surrogate->session.id, names);
	request->transfer =
		surrogate_send(surrogate->http, surrogate->url, &call, REQUEST_WITHIN, &events, request);
	timer_within(&fetcher->watchdog, fetcher->parts.loop, PATIENCE, on_watchdog, fetcher);
}

static bool is_serving(const struct fetcher *fetcher)
{
	const struct surrogate *surrogate = fetcher->parts.surrogate;
	return fetcher->lease == surrogate->lease && surrogate_serves(surrogate, true);
}

/* Shares what waits among the free connections, so that a long queue makes few, large requests. */
static void dispatch(void *context)
{
	struct fetcher *fetcher = context;
	while (fetcher->waiting.head && is_serving(fetcher)) {
		bool urgent = ((struct fetch *)fetcher->waiting.head->data)->urgent;
		if (fetcher->requests.length >= (urgent ? URGENT_REQUESTS_MOST : REQUESTS_MOST))
			return;
		size_t share = fetcher->waiting_bytes / REQUESTS_MOST;
		start_request(fetcher, urgent ? 0 : CLAMP(share, REQUEST_BYTES_LEAST, REQUEST_BYTES_MOST));
	}
}

static void gather_unraced(GQueue *fetches, GPtrArray *late)
{
	for (GList *each = fetches->head; each; each = each->next) {
		struct fetch *fetch = each->data;
		if (!fetch->raced)
			g_ptr_array_add(late, fetch);
		fetch->raced = true;
	}
}

/* While it is slow everything is raced at once, so that one wait is all that it costs. */
static void race(struct fetcher *fetcher, int64_t now)
{
	g_autoptr(GPtrArray) late = g_ptr_array_new();
	for (GList *each = fetcher->requests.head; each; each = each->next) {
		struct request *request = each->data;
		if (fetcher->slow_since || now - request->heard > STARVED_AFTER)
			gather_unraced(&request->fetches, late);
	}
	if (fetcher->slow_since)
		gather_unraced(&fetcher->waiting, late);
	for (guint i = 0; i < late->len; i++) {
		struct fetch *fetch = late->pdata[i];
		fetch->events->late(fetch->context);
	}
}

/* Returns why the surrogate should rest, or NULL. */
static const char *judge(struct fetcher *fetcher, int64_t now)
{
	if (!link_is_up(fetcher->parts.link))
		return now - fetcher->heard > SILENT_MOST ? "it does not answer" : NULL;
	const struct request *oldest = fetcher->requests.head->data;
	if (!fetcher->slow_since && now - MAX(fetcher->progressed, oldest->started) >= patience_of(fetcher)) {
		fetcher->latenesses =
			now - fetcher->last_late > LATENESS_REMEMBERED ? 1 : fetcher->latenesses + 1;
		fetcher->slow_since = fetcher->last_late = now;
	}
	if (!fetcher->slow_since ||
	    (now - fetcher->slow_since < SLOW_MOST && fetcher->latenesses < LATENESSES_MOST))
		return NULL;
	return fetcher->heard < fetcher->slow_since ? "it does not answer" : "it is too slow";
}

static void on_watchdog(void *context)
{
	struct fetcher *fetcher = context;
	int64_t now = clock_now();
	if (!fetcher->requests.length)
		return;
	/* If this very timer is late, the delay was ours, and replies may lie unread. */
	bool stalled = now - fetcher->watchdog.due > PATIENCE / 5;
	timer_start(&fetcher->watchdog, fetcher->parts.loop, PATIENCE / 10, on_watchdog, fetcher);
	const char *reason = stalled && !fetcher->slow_since ? NULL : judge(fetcher, now);
	if (reason) {
		surrogate_failed(fetcher->parts.surrogate, reason);
		fail_all(fetcher);
	} else {
		race(fetcher, now);
	}
}

/* Urgent fetches keep their order, ahead of the others. */
static void enqueue(struct fetcher *fetcher, struct fetch *fetch)
{
	GList *behind = fetch->urgent ? fetcher->waiting.head : NULL;
	while (behind && ((struct fetch *)behind->data)->urgent)
		behind = behind->next;
	g_queue_insert_before_link(&fetcher->waiting, behind, &fetch->link);
	fetcher->waiting_bytes += fetch->claim.name.size;
}

void fetcher_fetch(struct fetcher *fetcher, const struct claim *claim, bool urgent,
		   const struct fetch_events *events, void *context)
{
	struct fetch *fetch = g_new(struct fetch, 1);
	*fetch = (struct fetch){.link.data = fetch,
				.fetcher = fetcher,
				.claim = *claim,
				.events = events,
				.context = context,
				.urgent = urgent};
	fetcher->lease = claim->lease;
	enqueue(fetcher, fetch);
	if (urgent && fetcher->waiting.head == &fetch->link &&
	    fetcher->requests.length < URGENT_REQUESTS_MOST)
		start_request(fetcher, 0);
	else
		timer_within(&fetcher->dispatch, fetcher->parts.loop, 0, dispatch, fetcher);
	if (fetcher->slow_since)
		timer_within(&fetcher->watchdog, fetcher->parts.loop, 0, on_watchdog, fetcher);
}

void fetcher_review(struct fetcher *fetcher)
{
	if (!is_serving(fetcher))
		fail_all(fetcher);
}

struct fetcher *fetcher_new(const struct fetcher_parts *parts)
{
	struct fetcher *fetcher = g_new0(struct fetcher, 1);
	fetcher->parts = *parts;
	return fetcher;
}

void fetcher_free(struct fetcher *fetcher)
{
	fail_all(fetcher);
	for (struct fetch *fetch; (fetch = pop_fetch(&fetcher->opening));)
		fetch->fetcher = NULL;
	timer_stop(&fetcher->dispatch);
	timer_stop(&fetcher->watchdog);
	g_free(fetcher);
}
