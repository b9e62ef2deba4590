#include "pump/staging/uploader.h"

#include <errno.h>

#include "common/base/log.h"
#include "common/proto/surrogate_call.h"
#include "pump/staging/upload_window.h"

#define UPLOAD_WITHIN (2 * MINUTE)
#define STALLED_AFTER (5 * SECOND)
#define PROBE_AFTER (30 * SECOND)
#define TICK_WHILE_HELD (2 * MILLISECOND)
#define TICK (20 * MILLISECOND)

enum {
	TRIES_MAX = 3,
	GRANT_MIN = 4096,
	RELAY_BATCH = 4 * BLOB_MAX,
	/* Relayed blobs share a lane with read-ahead, which has to wait behind them. */
	RELAY_TOTAL = 8 * RELAY_BATCH,
	RELAY_TOTAL_WHILE_YIELDING = 2 * RELAY_BATCH,
};

struct batch_upload {
	GList link;
	struct uploader *uploader;
	struct batch *batch;
	uint64_t tag;
	struct transfer *transfer; /* NULL while the client relays it */
	bool held;		   /* waiting for room in the window */
	unsigned tries;
};

struct uploader {
	struct uploader_host host;
	uint64_t lease;
	char *url;
	struct surrogate_session session;
	struct http *http;
	GQueue uploads; /* oldest first */
	struct upload_window window;
	size_t queued;	     /* as last read from the kernel, plus what was granted since */
	int64_t progress_at; /* when bytes were last acknowledged, or a reply came */
	struct timer tick;
	bool relaying;
	int64_t probe_at;
	struct transfer *probe;
};

static void send_directly(struct batch_upload *upload);

static bool is_yielding(const struct uploader *uploader)
{
	return clock_now() < *uploader->host.yield_until;
}

static void finish(struct batch_upload *upload, int error)
{
	struct uploader *uploader = upload->uploader;
	struct batch *batch = upload->batch;
	g_clear_pointer(&upload->transfer, http_cancel);
	g_queue_unlink(&uploader->uploads, &upload->link);
	g_free(upload);
	if (batch->adopts && error) {
		memset(batch->adopted, 0, sizeof batch->adopted);
		error = error == -ECANCELED ? error : 0; /* its chunks are uploaded instead */
	}
	uploader->host.done(uploader->host.context, batch, error);
}

static void send_to_client(struct batch_upload *upload)
{
	const struct batch *batch = upload->batch;
	const struct uploader *uploader = upload->uploader;
	struct relayed_batch relayed = {.tag = upload->tag,
					.lease = uploader->lease,
					.count = batch->count,
					.blobs = batch->blobs->data,
					.size = batch->blobs->len};
	memcpy(relayed.names, batch->names, batch->count * sizeof *batch->names);
	GByteArray *message = tunnel_message(MSG_RELAY, 0);
	relayed_batch_put(message, &relayed);
	upload->held = false;
	uploader->host.send(uploader->host.context, LANE_BULK, message);
}

/*
 * Any failure leads to relaying, since the URL may reach a different host from here than from the client.
 * Only the client decides that a surrogate is bad.
 */
static void start_relaying(struct uploader *uploader, const char *why)
{
	g_autofree char *url = printable(uploader->url);
	log_line("cannot upload to %s (%s); the laptop will pass the blobs on", url, why);
	uploader->relaying = true;
	uploader->probe_at = clock_now() + PROBE_AFTER;
	for (GList *each = uploader->uploads.head; each; each = each->next) {
		struct batch_upload *upload = each->data;
		if (!upload->transfer)
			continue;
		g_clear_pointer(&upload->transfer, http_cancel);
		send_to_client(upload);
	}
	http_close_connections(uploader->http);
}

static size_t allowance(const struct uploader *uploader)
{
	size_t room = uploader->window.size - MIN(uploader->queued, uploader->window.size);
	return room < GRANT_MIN ? 0 : room;
}

static void observe(struct uploader *uploader)
{
	struct http_flow flow = http_flow(uploader->http);
	int64_t now = clock_now();
	if (flow.queued < uploader->queued)
		uploader->progress_at = now;
	uploader->queued = flow.queued;
	upload_window_observe(&uploader->window, &flow, is_yielding(uploader), now);
}

/* The oldest upload goes first, so that uploads end one by one and the link never waits for them all. */
static void on_tick(void *context)
{
	struct uploader *uploader = context;
	bool direct = false, held = false;
	observe(uploader);
	for (GList *each = uploader->uploads.head; each; each = each->next) {
		struct batch_upload *upload = each->data;
		if (upload->held && allowance(uploader)) {
			upload->held = false;
			http_resume(upload->transfer);
		}
		direct |= upload->transfer != NULL;
		held |= upload->held;
	}
	if (direct && clock_now() - uploader->progress_at > STALLED_AFTER)
		start_relaying(uploader, "it does not answer");
	else if (direct)
		timer_within(&uploader->tick, uploader->host.loop, held ? TICK_WHILE_HELD : TICK, on_tick,
			     uploader);
}

static size_t may_send(void *context, size_t wanted)
{
	struct batch_upload *upload = context;
	struct uploader *uploader = upload->uploader;
	if (!allowance(uploader))
		observe(uploader);
	size_t granted = MIN(wanted, allowance(uploader));
	uploader->queued += granted;
	upload->held = !granted;
	if (upload->held)
		timer_within(&uploader->tick, uploader->host.loop, TICK_WHILE_HELD, on_tick, uploader);
	return granted;
}

static void on_uploaded(void *context, const struct http_reply *reply)
{
	struct batch_upload *upload = context;
	struct uploader *uploader = upload->uploader;
	struct surrogate_terms terms;
	g_autofree char *why = NULL;
	struct batch *batch = upload->batch;
	int error = batch->adopts ? surrogate_outcome_adoption(&uploader->session, reply, batch->adopted,
							       batch->count, &terms, &why)
				  : surrogate_outcome_terms(&uploader->session, reply, &terms, &why);
	upload->transfer = NULL;
	upload->held = false;
	uploader->progress_at = clock_now();
	if (!error || error == -EDQUOT || error == -ENOSPC || (batch->adopts && error == -EOPNOTSUPP)) {
		finish(upload, error);
	} else if ((error == -EAGAIN || reply->error == -EPROTO) && ++upload->tries < TRIES_MAX) {
		send_directly(upload);
	} else {
		start_relaying(uploader, why);
		send_to_client(upload);
	}
}

static void send_directly(struct batch_upload *upload)
{
	static const struct http_events events = {.done = on_uploaded, .may_send = may_send};
	struct uploader *uploader = upload->uploader;
	const struct batch *batch = upload->batch;
	if (!uploader->tick.place)
		uploader->progress_at = clock_now();
	timer_within(&uploader->tick, uploader->host.loop, TICK, on_tick, uploader);
	struct surrogate_request request;
	if (batch->adopts)
		surrogate_adopt(&request, &uploader->session, batch->names, batch->count);
	else
		surrogate_stage(&request, &uploader->session, batch->names, batch->count, batch->blobs->data);
	upload->transfer =
		surrogate_send(uploader->http, uploader->url, &request, UPLOAD_WITHIN, &events, upload);
}

static void on_probed(void *context, const struct http_reply *reply)
{
	struct uploader *uploader = context;
	struct surrogate_terms terms;
	uploader->probe = NULL;
	uploader->probe_at = clock_now() + PROBE_AFTER;
	uploader->relaying = surrogate_outcome_terms(&uploader->session, reply, &terms, NULL) != 0;
	uploader->window = upload_window_new();
}

/* Checks whether the surrogate can be reached directly again, without delaying any batch. */
static void probe(struct uploader *uploader)
{
	static const struct http_events events = {.done = on_probed};
	if (uploader->probe || clock_now() < uploader->probe_at)
		return;
	struct surrogate_request request;
	surrogate_renew(&request, &uploader->session);
	uploader->probe =
		surrogate_send(uploader->http, uploader->url, &request, STALLED_AFTER, &events, uploader);
}

void uploader_start(struct uploader *uploader, struct batch *batch, uint64_t tag)
{
	struct batch_upload *upload = g_new(struct batch_upload, 1);
	*upload =
		(struct batch_upload){.link.data = upload, .uploader = uploader, .batch = batch, .tag = tag};
	g_queue_push_tail_link(&uploader->uploads, &upload->link);
	if (!uploader->relaying) {
		send_directly(upload);
		return;
	}
	send_to_client(upload);
	probe(uploader);
}

bool uploader_relayed(struct uploader *uploader, uint64_t tag, int error, struct reader *rest)
{
	for (GList *each = uploader->uploads.head; each; each = each->next) {
		struct batch_upload *upload = each->data;
		if (upload->tag != tag || upload->transfer)
			continue;
		for (unsigned i = 0; upload->batch->adopts && !error && i < upload->batch->count; i++)
			upload->batch->adopted[i] = wire_get_u8(rest);
		finish(upload, error);
		return true;
	}
	return false;
}

/* Besides the window, there are batches being sealed and batches whose reply is on its way. */
struct upload_limits uploader_limits(const struct uploader *uploader)
{
	if (uploader->relaying)
		return (struct upload_limits){RELAY_BATCH, is_yielding(uploader) ? RELAY_TOTAL_WHILE_YIELDING
										 : RELAY_TOTAL};
	size_t batch = CLAMP(uploader->window.size / 2, RELAY_BATCH, BATCH_BYTES_MAX);
	return (struct upload_limits){batch, uploader->window.size * 2 + 2 * batch};
}

struct uploader *uploader_new(const struct uploader_host *host, const struct target *target)
{
	struct uploader *uploader = g_new(struct uploader, 1);
	*uploader = (struct uploader){
		.host = *host,
		.lease = target->lease,
		.url = g_strdup(target->url),
		.http = http_new(host->loop, target->discovered ? REACH_GLOBAL : REACH_LOOPBACK),
		.window = upload_window_new(),
	};
	surrogate_session_init(&uploader->session, target->id, target->key, SENDER_PUMP);
	return uploader;
}

void uploader_free(struct uploader *uploader)
{
	while (uploader->uploads.head)
		finish(uploader->uploads.head->data, -ECANCELED);
	g_clear_pointer(&uploader->probe, http_cancel);
	timer_stop(&uploader->tick);
	http_free(uploader->http);
	g_free(uploader->url);
	g_free(uploader);
}
