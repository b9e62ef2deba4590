/* The uploads to a bucket. Batches are gathered into packs, and a pack is relayed in pieces. */
#include <errno.h>

#include "pump/staging/upload.h"

#define PUT_WITHIN (30 * MINUTE) /* a pack on a very slow uplink; a stall is noticed much sooner */

static size_t size_of(const struct blob_upload *upload)
{
	return g_bytes_get_size(upload->pack.bytes);
}

void pack_uploads_report_counts(struct uploader *uploader)
{
	struct s3_counts counts = s3_counts(uploader->s3);
	if (!memcmp(&counts, &uploader->reported, sizeof counts))
		return;
	GByteArray *message = tunnel_message(MSG_BUCKET_COUNTS, 0);
	wire_put_u64(message, uploader->lease);
	request_counts_put(message, &counts, &uploader->reported);
	uploader->reported = counts;
	uploader->host.send(uploader->host.context, LANE_NAMES, message);
}

static void on_put(void *context, const struct s3_result *result)
{
	struct blob_upload *upload = context;
	struct uploader *uploader = upload->uploader;
	upload->call = NULL;
	uploader->progress_at = clock_now();
	pack_uploads_report_counts(uploader);
	if (!result->error || result->error == -EDQUOT)
		upload_finish(upload, result->error);
	else
		uploader_start_relaying(uploader, result->why);
	pack_uploads_advance(uploader);
}

/* A pack waits until the one before it has been sent, since a bucket hangs up on a request that pauses. */
static void put_next(struct uploader *uploader)
{
	static const struct s3_events events = {.done = on_put, .may_send = upload_may_send};
	for (GList *each = uploader->uploads.head; each; each = each->next) {
		struct blob_upload *upload = each->data;
		if (upload->is_relayed || (upload->call && upload->granted >= size_of(upload)))
			continue;
		if (upload->call)
			return;
		uploader_watch_progress(uploader);
		upload->call = s3_put(uploader->s3, pack_folder_key(&uploader->folder, upload->pack.id).text,
				      upload->pack.bytes, &(struct s3_limits){.finish_within = PUT_WITHIN},
				      &events, upload);
		return;
	}
}

static void send_piece(struct blob_upload *upload)
{
	const struct uploader *uploader = upload->uploader;
	struct relayed_piece piece = {
		.tag = upload->tag,
		.lease = uploader->lease,
		.pack = upload->pack.id,
		.pack_size = size_of(upload),
		.offset = upload->relayed,
		.bytes = (const uint8_t *)g_bytes_get_data(upload->pack.bytes, NULL) + upload->relayed,
		.size = MIN(size_of(upload) - upload->relayed, RELAY_BATCH),
	};
	upload->relayed += piece.size;
	GByteArray *message = tunnel_message(MSG_RELAY_PIECE, 0);
	relayed_piece_put(message, &piece);
	uploader->host.send(uploader->host.context, LANE_BULK, message);
}

/* The client gathers one pack at a time, so they go in order. */
static void send_pieces(struct uploader *uploader)
{
	size_t unanswered = 0;
	for (GList *each = uploader->uploads.head; each; each = each->next) {
		struct blob_upload *upload = each->data;
		if (!upload->is_relayed)
			continue;
		while (upload->relayed < size_of(upload)) {
			if (unanswered + upload->relayed - upload->answered >= uploader_relay_total(uploader))
				return;
			send_piece(upload);
		}
		unanswered += upload->relayed - upload->answered;
	}
}

void pack_uploads_advance(struct uploader *uploader)
{
	put_next(uploader);
	send_pieces(uploader);
	packer_set_busy(uploader->packer, uploader->expects_more || uploader->uploads.length);
}

void pack_uploads_answered(struct blob_upload *upload, int error)
{
	struct uploader *uploader = upload->uploader;
	upload->answered = MIN(upload->answered + RELAY_BATCH, upload->relayed);
	if (error || upload->answered == size_of(upload))
		upload_finish(upload, error);
	pack_uploads_advance(uploader);
}

static void on_pinged(void *context, const struct s3_result *result)
{
	struct uploader *uploader = context;
	uploader->ping = NULL;
	pack_uploads_report_counts(uploader);
	uploader_probed(uploader, !result->error);
}

static void on_pack_closed(void *context, struct pack pack)
{
	static const struct s3_events events = {.done = on_pinged};
	struct uploader *uploader = context;
	blob_upload_new(uploader, uploader->last_tag)->pack = pack;
	if (uploader->relaying && !uploader->ping && clock_now() >= uploader->probe_at)
		uploader->ping =
			pack_folder_ping(uploader->s3, &uploader->folder, STALLED_AFTER, &events, uploader);
	pack_uploads_advance(uploader);
}

void pack_uploads_add(struct uploader *uploader, struct batch *batch, uint64_t tag)
{
	struct blob_name *names[BATCH_BLOBS_MAX];
	for (unsigned i = 0; i < batch->count; i++)
		names[i] = &batch->names[i];
	g_autoptr(GByteArray) blobs = g_steal_pointer(&batch->blobs);
	uploader->last_tag = tag;
	packer_add(uploader->packer, names, batch->count, blobs->data, batch);
}

void pack_uploads_init(struct uploader *uploader, const struct target *target)
{
	uploader->s3 = pack_folder_client(
		&(struct s3_parts){.loop = uploader->host.loop, .http = uploader->http}, target, NULL);
	uploader->folder = pack_folder_of(target->id, target->key);
	uploader->packer = packer_new(uploader->host.loop, on_pack_closed, uploader);
}

static void abandon(void *batch, void *context)
{
	const struct uploader *uploader = context;
	uploader->host.done(uploader->host.context, batch, -ECANCELED);
}

void pack_uploads_clear(struct uploader *uploader)
{
	packer_free(uploader->packer, abandon, uploader);
	s3_free(uploader->s3);
}
