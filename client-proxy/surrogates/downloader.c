#include "client-proxy/surrogates/downloader.h"

#include <errno.h>

#include "client-proxy/surrogates/download.h"

/* When to ask the pump too. It allows for a busy CPU or a lost packet, yet the user hardly notices it. */
#define LATE_AFTER (250 * MILLISECOND)
#define SLOW_MAX SECOND
#define SILENT_MAX (4 * SECOND) /* applies while the link to the pump is down */
#define STARVED_AFTER (2 * SECOND)
#define REQUEST_WITHIN (20 * SECOND)
#define SLOW_SPELL_REMEMBERED (10 * SECOND)

enum {
	REQUESTS_MAX = 6,
	URGENT_REQUESTS_MAX = 16,
	SLOW_REQUESTS_MAX = 2,	       /* the second shows whether it is only one connection that is stuck */
	REQUEST_BYTES_MIN = 96 * 1024, /* a request grows to this before the next one starts */
	REQUEST_BYTES_MAX = 768 * 1024,
	REQUEST_BLOBS_MAX = 64,
	INLINE_MAX = 32 * 1024,	    /* decrypting less than this is quicker than waking a worker */
	PROGRESS_STEP = 128 * 1024, /* this much in each LATE_AFTER (4 Mb/s) is not slow */
	SLOW_SPELLS_MAX = 3,
	RANGE_ATTEMPTS = 4,
};

struct blob_request {
	GList link;
	struct downloader *downloader;
	struct transfer *transfer;
	struct s3_call *get; /* in its place, for a bucket */
	struct pack_range range;
	GQueue fetches; /* still to come, in order */
	bool many, alone;
	size_t size, seen, parsed; /* `size` is that of its blobs */
	int64_t started, heard;
};

struct downloader {
	struct downloader_parts parts;
	uint64_t lease; /* that all waiting and requested blobs are under */
	GQueue waiting, requests, opening;
	size_t waiting_bytes;
	struct timer dispatch, watchdog;
	int64_t progressed, heard; /* when it last kept up, and when it last sent anything */
	size_t step;		   /* bytes since `progressed` */
	int64_t slow_since;	   /* 0 while it keeps up */
	int64_t last_late;
	unsigned slow_spells;
};

static void dispatch(void *context);
static void on_watchdog(void *context);

static struct download *pop_fetch(GQueue *queue)
{
	GList *link = g_queue_pop_head_link(queue);
	return link ? link->data : NULL;
}

static void finish(struct download *fetch)
{
	fetch->events->done(fetch->context, fetch->plain);
	g_clear_pointer(&fetch->blob, g_bytes_unref);
	g_free(fetch);
}

static void open_blob(void *context)
{
	struct download *fetch = context;
	size_t size;
	const void *blob = g_bytes_get_data(fetch->blob, &size);
	fetch->plain = blob_open(fetch->ref.key, fetch->ref.chunk, fetch->ref.name.hash, blob, size);
}

static void on_opened(void *context)
{
	struct download *fetch = context;
	if (fetch->downloader) {
		g_queue_unlink(&fetch->downloader->opening, &fetch->link);
		if (!fetch->plain)
			surrogate_bad_blob(fetch->downloader->parts.surrogate);
	}
	finish(fetch);
}

/* Decrypts or fails fetches that have left their requests. Their callbacks may start new fetches. */
static void complete_fetches(struct downloader *downloader, GQueue *fetches)
{
	for (struct download *fetch; (fetch = pop_fetch(fetches));) {
		if (!fetch->blob) {
			if (fetch->error == -ENOENT)
				downloader->parts.missing(downloader->parts.context, &fetch->ref);
			finish(fetch);
			continue;
		}
		g_queue_push_tail_link(&downloader->opening, &fetch->link);
		if (g_bytes_get_size(fetch->blob) > INLINE_MAX) {
			workers_run(downloader->parts.workers, open_blob, on_opened, fetch);
		} else {
			open_blob(fetch);
			on_opened(fetch);
		}
	}
}

/* Moves what the request has not delivered to `ended`. */
static void end_request(struct blob_request *request, GQueue *ended)
{
	g_queue_unlink(&request->downloader->requests, &request->link);
	g_clear_pointer(&request->transfer, http_cancel);
	g_clear_pointer(&request->get, s3_cancel);
	for (struct download *fetch; (fetch = pop_fetch(&request->fetches));)
		g_queue_push_tail_link(ended, &fetch->link);
	g_free(request);
}

static void fail_all(struct downloader *downloader)
{
	GQueue ended = downloader->waiting;
	g_queue_init(&downloader->waiting);
	downloader->waiting_bytes = 0;
	while (downloader->requests.head)
		end_request(downloader->requests.head->data, &ended);
	downloader->slow_since = 0;
	complete_fetches(downloader, &ended);
}

static int64_t late_after(const struct downloader *downloader)
{
	return LATE_AFTER + MIN(2 * surrogate_distance(downloader->parts.surrogate), LATE_AFTER);
}

static void note_progress(struct downloader *downloader, int64_t now, bool timely)
{
	if (timely)
		downloader->slow_since = 0;
	downloader->progressed = now;
	downloader->step = 0;
}

static void note_bytes(struct blob_request *request, size_t size)
{
	struct downloader *downloader = request->downloader;
	int64_t now = downloader->heard = request->heard = clock_now();
	downloader->step += size - MIN(request->seen, size);
	request->seen = size;
	if (downloader->step >= PROGRESS_STEP)
		note_progress(downloader, now, now - downloader->progressed < late_after(downloader));
}

static void on_received(void *context, const uint8_t *body, size_t size)
{
	struct blob_request *request = context;
	struct downloader *downloader = request->downloader;
	GQueue arrived = G_QUEUE_INIT;
	note_bytes(request, size);
	if (request->get) {
		pack_range_deliver(&request->range, body, size, &request->fetches, &arrived);
	} else if (request->many &&
		   !download_take_records(&request->fetches, body, size, &request->parsed, &arrived)) {
		surrogate_bad_blob(downloader->parts.surrogate);
		end_request(request, &arrived);
	}
	complete_fetches(downloader, &arrived);
	if (downloader->waiting.length)
		timer_within(&downloader->dispatch, downloader->parts.loop, 0, dispatch, downloader);
}

static void note_missing(struct blob_request *request)
{
	for (GList *each = request->fetches.head; each; each = each->next)
		((struct download *)each->data)->error = -ENOENT;
}

static void note_reply(struct blob_request *request, size_t size, int64_t wait)
{
	note_bytes(request, size);
	if (request->heard - request->started < late_after(request->downloader))
		note_progress(request->downloader, request->heard, true);
	if (request->alone && !request->many)
		surrogate_measured(request->downloader->parts.surrogate, wait);
}

static void take_reply(struct blob_request *request, const struct http_reply *reply, GQueue *arrived)
{
	struct surrogate *surrogate = request->downloader->parts.surrogate;
	g_autofree char *why = NULL;
	size_t size;
	const uint8_t *body = g_bytes_get_data(reply->body, &size);
	int error = surrogate_outcome(NULL, reply, &why);
	if (error == -ENOENT || error == -ENOKEY) {
		note_missing(request);
	} else if (error) {
		surrogate_failed(surrogate, why);
	} else if (!request->many) {
		((struct download *)request->fetches.head->data)->blob = g_bytes_ref(reply->body);
	} else if (!download_take_records(&request->fetches, body, size, &request->parsed, arrived) ||
		   request->fetches.length) {
		surrogate_bad_blob(surrogate);
	}
	if (!error)
		note_reply(request, size, reply->wait);
}

static void conclude(struct blob_request *request, GQueue *ended)
{
	struct downloader *downloader = request->downloader;
	end_request(request, ended);
	complete_fetches(downloader, ended);
	if (downloader->waiting.length)
		dispatch(downloader);
}

static void on_done(void *context, const struct http_reply *reply)
{
	struct blob_request *request = context;
	GQueue ended = G_QUEUE_INIT;
	request->transfer = NULL;
	take_reply(request, reply, &ended);
	conclude(request, &ended);
}

static void on_range_done(void *context, const struct s3_result *result)
{
	struct blob_request *request = context;
	struct surrogate *surrogate = request->downloader->parts.surrogate;
	GQueue ended = G_QUEUE_INIT;
	request->get = NULL;
	if (result->error == -ENOENT) {
		note_missing(request);
	} else if (result->error) {
		/* Under a narrow policy, S3 says this of an object that is gone. A list will tell. */
		surrogate->bucket->is_listed &= result->error != -EACCES;
		surrogate_failed(surrogate, result->why);
	} else {
		size_t size;
		const uint8_t *bytes = g_bytes_get_data(result->body, &size);
		pack_range_deliver(&request->range, bytes, size, &request->fetches, &ended);
		note_reply(request, size, result->wait);
	}
	conclude(request, &ended);
}

static void ask_bucket(struct blob_request *request)
{
	static const struct s3_events events = {.done = on_range_done, .received = on_received};
	const struct surrogate *surrogate = request->downloader->parts.surrogate;
	struct pack_folder folder = surrogate_folder(surrogate);
	struct pack_range range = pack_range_take(&request->downloader->waiting, &request->fetches);
	request->range = range;
	request->get =
		s3_get(surrogate->bucket->s3, pack_folder_key(&folder, range.pack).text, range.start,
		       range.end - range.start,
		       &(struct s3_limits){.attempts = RANGE_ATTEMPTS, .finish_within = REQUEST_WITHIN},
		       &events, request);
}

static void ask_surrogate(struct blob_request *request, size_t bytes)
{
	static const struct http_events events = {.done = on_done, .received = on_received};
	struct downloader *downloader = request->downloader;
	struct surrogate *surrogate = downloader->parts.surrogate;
	struct blob_name names[REQUEST_BLOBS_MAX];
	size_t count = 0, taken = 0;
	do {
		struct download *fetch = pop_fetch(&downloader->waiting);
		g_queue_push_tail_link(&request->fetches, &fetch->link);
		names[count++] = fetch->ref.name;
		taken += fetch->ref.name.size;
	} while (downloader->waiting.head && count < REQUEST_BLOBS_MAX && taken < bytes);
	request->many = count > 1;
	struct surrogate_request call;
	if (request->many)
		surrogate_get_many(&call, surrogate->session.id, names, count);
	else
		surrogate_get(&call, surrogate->session.id, names);
	request->transfer =
		surrogate_send(surrogate->http, surrogate->url, &call, REQUEST_WITHIN, &events, request);
}

/* Asks for the first blobs that wait: up to about `bytes`, or from a bucket those that lie together. */
static void start_request(struct downloader *downloader, size_t bytes)
{
	struct blob_request *request = g_new0(struct blob_request, 1);
	request->link.data = request;
	request->downloader = downloader;
	request->alone = !downloader->requests.length;
	request->started = request->heard = clock_now();
	if (request->alone) {
		note_progress(downloader, request->started, false);
		downloader->heard = request->started;
	}
	g_queue_push_tail_link(&downloader->requests, &request->link);
	if (downloader->parts.surrogate->bucket)
		ask_bucket(request);
	else
		ask_surrogate(request, bytes);
	for (GList *each = request->fetches.head; each; each = each->next)
		request->size += ((struct download *)each->data)->ref.name.size;
	downloader->waiting_bytes -= request->size;
	timer_within(&downloader->watchdog, downloader->parts.loop, LATE_AFTER, on_watchdog, downloader);
}

static bool is_serving(const struct downloader *downloader)
{
	const struct surrogate *surrogate = downloader->parts.surrogate;
	return downloader->lease == surrogate->lease && surrogate_serves(surrogate, true);
}

static bool fills_link(const struct downloader *downloader)
{
	const struct surrogate *surrogate = downloader->parts.surrogate;
	size_t expected = 0;
	for (const GList *each = downloader->requests.head; each; each = each->next) {
		const struct blob_request *request = each->data;
		expected += request->size - MIN(request->seen, request->size);
	}
	return expected >=
	       bandwidth_window(&surrogate->bandwidth, surrogate_distance(surrogate), clock_now());
}

static bool may_ask(const struct downloader *downloader, bool urgent)
{
	if (!urgent && fills_link(downloader))
		return false;
	unsigned max = urgent ? URGENT_REQUESTS_MAX : REQUESTS_MAX;
	return downloader->requests.length < (downloader->slow_since ? SLOW_REQUESTS_MAX : max);
}

/* Shares what waits among the free connections, so that a long queue makes few, large requests. */
static void dispatch(void *context)
{
	struct downloader *downloader = context;
	while (downloader->waiting.head && is_serving(downloader)) {
		bool urgent = ((struct download *)downloader->waiting.head->data)->urgent;
		if (!may_ask(downloader, urgent))
			return;
		size_t share = downloader->waiting_bytes / REQUESTS_MAX;
		start_request(downloader, urgent ? 0 : CLAMP(share, REQUEST_BYTES_MIN, REQUEST_BYTES_MAX));
	}
}

static void gather_unraced(GQueue *fetches, GPtrArray *late)
{
	for (GList *each = fetches->head; each; each = each->next) {
		struct download *fetch = each->data;
		if (!fetch->raced)
			g_ptr_array_add(late, fetch);
		fetch->raced = true;
	}
}

/*
 * Tells the callers of late fetches to ask the pump too. While the surrogate is slow, all fetches count as
 * late at once, so that the reader waits only once.
 */
static void race(struct downloader *downloader, int64_t now)
{
	g_autoptr(GPtrArray) late = g_ptr_array_new();
	for (GList *each = downloader->requests.head; each; each = each->next) {
		struct blob_request *request = each->data;
		if (downloader->slow_since || now - request->heard > STARVED_AFTER)
			gather_unraced(&request->fetches, late);
	}
	if (downloader->slow_since)
		gather_unraced(&downloader->waiting, late);
	for (guint i = 0; i < late->len; i++) {
		struct download *fetch = late->pdata[i];
		fetch->events->late(fetch->context);
	}
}

/* Notes whether the surrogate has become slow. Returns the reason why it should rest, or NULL. */
static const char *check_health(struct downloader *downloader, int64_t now)
{
	if (!link_is_up(downloader->parts.link))
		return now - downloader->heard > SILENT_MAX ? "it does not answer" : NULL;
	const struct blob_request *oldest = downloader->requests.head->data;
	if (!downloader->slow_since &&
	    now - MAX(downloader->progressed, oldest->started) >= late_after(downloader)) {
		downloader->slow_spells =
			now - downloader->last_late > SLOW_SPELL_REMEMBERED ? 1 : downloader->slow_spells + 1;
		downloader->slow_since = downloader->last_late = now;
	}
	if (!downloader->slow_since ||
	    (now - downloader->slow_since < SLOW_MAX && downloader->slow_spells < SLOW_SPELLS_MAX))
		return NULL;
	return downloader->heard < downloader->slow_since ? "it does not answer" : "it is too slow";
}

static void on_watchdog(void *context)
{
	struct downloader *downloader = context;
	int64_t now = clock_now();
	if (!downloader->requests.length)
		return;
	/*
	 * If this timer itself is late, our loop stalled and replies may be unread. Do not blame the
	 * surrogate.
	 */
	bool stalled = now - downloader->watchdog.due > LATE_AFTER / 5;
	timer_start(&downloader->watchdog, downloader->parts.loop, LATE_AFTER / 10, on_watchdog, downloader);
	const char *reason = stalled && !downloader->slow_since ? NULL : check_health(downloader, now);
	if (reason) {
		surrogate_failed(downloader->parts.surrogate, reason);
		fail_all(downloader);
	} else {
		race(downloader, now);
	}
}

/* Urgent fetches keep their order, ahead of the others. */
static void enqueue(struct downloader *downloader, struct download *fetch)
{
	GList *behind = fetch->urgent ? downloader->waiting.head : NULL;
	while (behind && ((struct download *)behind->data)->urgent)
		behind = behind->next;
	g_queue_insert_before_link(&downloader->waiting, behind, &fetch->link);
	downloader->waiting_bytes += fetch->ref.name.size;
}

void downloader_fetch(struct downloader *downloader, const struct chunk_ref *ref, bool urgent,
		      const struct fetch_events *events, void *context)
{
	struct download *fetch = g_new(struct download, 1);
	*fetch = (struct download){.link.data = fetch,
				   .downloader = downloader,
				   .ref = *ref,
				   .events = events,
				   .context = context,
				   .urgent = urgent};
	downloader->lease = ref->lease;
	enqueue(downloader, fetch);
	/* At a bucket, even an urgent one waits for the loop's turn to end, so that its neighbours can join
	 * it. */
	if (urgent && !downloader->parts.surrogate->bucket && downloader->waiting.head == &fetch->link &&
	    may_ask(downloader, true))
		start_request(downloader, 0);
	else
		timer_within(&downloader->dispatch, downloader->parts.loop, 0, dispatch, downloader);
	if (downloader->slow_since)
		timer_within(&downloader->watchdog, downloader->parts.loop, 0, on_watchdog, downloader);
}

void downloader_review(struct downloader *downloader)
{
	if (!is_serving(downloader))
		fail_all(downloader);
}

struct downloader *downloader_new(const struct downloader_parts *parts)
{
	struct downloader *downloader = g_new0(struct downloader, 1);
	downloader->parts = *parts;
	return downloader;
}

void downloader_free(struct downloader *downloader)
{
	fail_all(downloader);
	for (struct download *fetch; (fetch = pop_fetch(&downloader->opening));)
		fetch->downloader = NULL;
	timer_stop(&downloader->dispatch);
	timer_stop(&downloader->watchdog);
	g_free(downloader);
}
