#include <errno.h>

#include "common/base/log.h"
#include "common/proto/surrogate_call.h"
#include "pump/staging/upload.h"

#define UPLOAD_WITHIN (2 * MINUTE)
#define PACK_STALLED_AFTER (30 * SECOND) /* once a bucket has taken bytes, it may ask us to slow down */
#define PROBE_AFTER (30 * SECOND)
#define TICK_WHILE_HELD (2 * MILLISECOND)
#define TICK (20 * MILLISECOND)

enum {
	TRIES_MAX = 3,
	GRANT_MIN = 4096,
	/* Relayed blobs share a lane with read-ahead, which has to wait behind them. */
	RELAY_TOTAL = 8 * RELAY_BATCH,
	RELAY_TOTAL_WHILE_YIELDING = 2 * RELAY_BATCH,
	/* One pack is being filled, one sent and one answered. */
	PACKED_BYTES_MAX = 3 * PACK_FULL,
	PACKED_BATCHES_MAX = 2048,
};

static void send_directly(struct blob_upload *upload);

static bool is_yielding(const struct uploader *uploader)
{
	return clock_now() < *uploader->host.yield_until;
}

size_t uploader_relay_total(const struct uploader *uploader)
{
	return is_yielding(uploader) ? RELAY_TOTAL_WHILE_YIELDING : RELAY_TOTAL;
}

struct blob_upload *blob_upload_new(struct uploader *uploader, uint64_t tag)
{
	struct blob_upload *upload = g_new(struct blob_upload, 1);
	*upload = (struct blob_upload){
		.link.data = upload, .uploader = uploader, .tag = tag, .is_relayed = uploader->relaying};
	g_queue_push_tail_link(&uploader->uploads, &upload->link);
	return upload;
}

static void stop_sending(struct blob_upload *upload)
{
	g_clear_pointer(&upload->transfer, http_cancel);
	g_clear_pointer(&upload->call, s3_cancel);
	upload->held = false;
}

void upload_finish(struct blob_upload *upload, int error)
{
	struct uploader *uploader = upload->uploader;
	struct batch *batch = upload->batch;
	struct pack pack = upload->pack;
	stop_sending(upload);
	g_queue_unlink(&uploader->uploads, &upload->link);
	g_free(upload);
	if (batch && batch->adopts && error) {
		memset(batch->adopted, 0, sizeof batch->adopted);
		error = error == -ECANCELED ? error : 0; /* its chunks are uploaded instead */
	}
	if (batch)
		uploader->host.done(uploader->host.context, batch, error);
	for (guint i = 0; !batch && i < pack.items->len; i++)
		uploader->host.done(uploader->host.context, pack.items->pdata[i], error);
	pack_clear(&pack);
}

static void send_to_client(struct blob_upload *upload)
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
	uploader->host.send(uploader->host.context, LANE_BULK, message);
}

/*
 * Any failure leads to relaying, since the URL may reach a different host from here than from the client.
 * Only the client decides that a surrogate is bad.
 */
void uploader_start_relaying(struct uploader *uploader, const char *why)
{
	g_autofree char *url = printable(uploader->url);
	log_line("cannot upload to %s (%s); the laptop will pass the blobs on", url, why);
	uploader->relaying = true;
	uploader->probe_at = clock_now() + PROBE_AFTER;
	for (GList *each = uploader->uploads.head; each; each = each->next) {
		struct blob_upload *upload = each->data;
		if (upload->is_relayed)
			continue;
		stop_sending(upload);
		upload->is_relayed = true;
		if (upload->batch)
			send_to_client(upload);
	}
	if (uploader->s3)
		pack_uploads_report_counts(uploader);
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
	int64_t stalled_after = STALLED_AFTER;
	observe(uploader);
	for (GList *each = uploader->uploads.head; each; each = each->next) {
		struct blob_upload *upload = each->data;
		if (upload->held && allowance(uploader)) {
			upload->held = false;
			if (upload->call)
				s3_resume(upload->call);
			else
				http_resume(upload->transfer);
		}
		if (upload->call && upload->granted)
			stalled_after = PACK_STALLED_AFTER;
		direct |= !upload->is_relayed;
		held |= upload->held;
	}
	if (direct && clock_now() - uploader->progress_at > stalled_after)
		uploader_start_relaying(uploader, "it does not answer");
	else if (direct)
		timer_within(&uploader->tick, uploader->host.loop, held ? TICK_WHILE_HELD : TICK, on_tick,
			     uploader);
	if (uploader->s3)
		pack_uploads_advance(uploader);
}

void uploader_watch_progress(struct uploader *uploader)
{
	if (!uploader->tick.place)
		uploader->progress_at = clock_now();
	timer_within(&uploader->tick, uploader->host.loop, TICK, on_tick, uploader);
}

size_t upload_may_send(void *context, size_t wanted)
{
	struct blob_upload *upload = context;
	struct uploader *uploader = upload->uploader;
	if (!allowance(uploader))
		observe(uploader);
	size_t granted = MIN(wanted, allowance(uploader));
	uploader->queued += granted;
	upload->granted += granted;
	upload->held = !granted;
	if (upload->held)
		timer_within(&uploader->tick, uploader->host.loop, TICK_WHILE_HELD, on_tick, uploader);
	return granted;
}

static void on_uploaded(void *context, const struct http_reply *reply)
{
	struct blob_upload *upload = context;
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
		upload_finish(upload, error);
	} else if ((error == -EAGAIN || reply->error == -EPROTO) && ++upload->tries < TRIES_MAX) {
		send_directly(upload);
	} else {
		uploader_start_relaying(uploader, why);
	}
}

static void send_directly(struct blob_upload *upload)
{
	static const struct http_events events = {.done = on_uploaded, .may_send = upload_may_send};
	struct uploader *uploader = upload->uploader;
	const struct batch *batch = upload->batch;
	uploader_watch_progress(uploader);
	struct surrogate_request request;
	if (batch->adopts)
		surrogate_adopt(&request, &uploader->session, batch->names, batch->count);
	else
		surrogate_stage(&request, &uploader->session, batch->names, batch->count, batch->blobs->data);
	upload->transfer =
		surrogate_send(uploader->http, uploader->url, &request, UPLOAD_WITHIN, &events, upload);
}

void uploader_probed(struct uploader *uploader, bool is_reachable)
{
	uploader->probe_at = clock_now() + PROBE_AFTER;
	uploader->relaying = !is_reachable;
	uploader->window = upload_window_new();
}

static void on_probed(void *context, const struct http_reply *reply)
{
	struct uploader *uploader = context;
	struct surrogate_terms terms;
	uploader->probe = NULL;
	uploader_probed(uploader, !surrogate_outcome_terms(&uploader->session, reply, &terms, NULL));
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
	if (uploader->s3) {
		pack_uploads_add(uploader, batch, tag);
		return;
	}
	struct blob_upload *upload = blob_upload_new(uploader, tag);
	upload->batch = batch;
	if (!uploader->relaying) {
		send_directly(upload);
		return;
	}
	send_to_client(upload);
	probe(uploader);
}

void uploader_expect(struct uploader *uploader, bool more)
{
	uploader->expects_more = more;
	if (uploader->s3)
		pack_uploads_advance(uploader);
}

bool uploader_relayed(struct uploader *uploader, uint64_t tag, int error, struct reader *rest)
{
	for (GList *each = uploader->uploads.head; each; each = each->next) {
		struct blob_upload *upload = each->data;
		if (upload->tag != tag || !upload->is_relayed)
			continue;
		if (!upload->batch) {
			pack_uploads_answered(upload, error);
			return true;
		}
		for (unsigned i = 0; upload->batch->adopts && !error && i < upload->batch->count; i++)
			upload->batch->adopted[i] = wire_get_u8(rest);
		upload_finish(upload, error);
		return true;
	}
	return false;
}

/* Besides the window, there are batches being sealed and batches whose reply is on its way. */
struct upload_limits uploader_limits(const struct uploader *uploader)
{
	if (uploader->s3)
		return (struct upload_limits){BATCH_BYTES_MAX, PACKED_BYTES_MAX, PACKED_BATCHES_MAX};
	if (uploader->relaying)
		return (struct upload_limits){RELAY_BATCH, uploader_relay_total(uploader), BATCHES_MAX};
	size_t batch = CLAMP(uploader->window.size / 2, RELAY_BATCH, BATCH_BYTES_MAX);
	return (struct upload_limits){batch, uploader->window.size * 2 + 2 * batch, BATCHES_MAX};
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
	if (target->bucket)
		pack_uploads_init(uploader, target);
	else
		surrogate_session_init(&uploader->session, target->id, target->key, SENDER_PUMP);
	return uploader;
}

void uploader_free(struct uploader *uploader)
{
	while (uploader->uploads.head)
		upload_finish(uploader->uploads.head->data, -ECANCELED);
	if (uploader->s3)
		pack_uploads_clear(uploader);
	g_clear_pointer(&uploader->probe, http_cancel);
	timer_stop(&uploader->tick);
	http_free(uploader->http);
	g_free(uploader->url);
	g_free(uploader);
}
