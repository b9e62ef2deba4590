#include "client-proxy/surrogates/relay.h"

#include <errno.h>

#define UPLOAD_WITHIN (30 * SECOND)
#define PUT_WITHIN (5 * MINUTE)

enum { PACKS_MAX = 8 }; /* in flight; the pump keeps to fewer */

struct relay {
	struct link *link;
	struct surrogate *surrogate;
	GQueue uploads;
	uint64_t pack; /* the one whose pieces are arriving */
	GByteArray *pieces;
};

struct relay_upload {
	GList link;
	struct relay *relay;
	struct transfer *transfer;
	struct s3_call *put; /* in its place, for a pack */
	uint64_t tag, lease;
	size_t size;
	unsigned adoptions; /* how many blobs it adopts; 0 if it uploads */
};

static void answer(struct link *link, uint64_t tag, int error, const bool *adopted, unsigned count)
{
	GByteArray *message = tunnel_message(MSG_RELAYED, 0);
	wire_put_u64(message, tag);
	wire_put_u32(message, -error);
	for (unsigned i = 0; !error && i < count; i++)
		wire_put_u8(message, adopted[i]);
	link_send(link, LANE_NAMES, message);
}

static void free_upload(struct relay_upload *upload)
{
	g_queue_unlink(&upload->relay->uploads, &upload->link);
	g_clear_pointer(&upload->transfer, http_cancel);
	g_clear_pointer(&upload->put, s3_cancel);
	g_free(upload);
}

static void on_uploaded(void *context, const struct http_reply *reply)
{
	struct relay_upload *upload = context;
	struct surrogate *surrogate = upload->relay->surrogate;
	struct surrogate_terms terms;
	g_autofree char *why = NULL;
	bool current = upload->lease == surrogate->lease;
	struct surrogate_session *session = current ? &surrogate->session : NULL;
	bool adopted[BATCH_BLOBS_MAX];
	int error = upload->adoptions ? surrogate_outcome_adoption(session, reply, adopted, upload->adoptions,
								   &terms, &why)
				      : surrogate_outcome_terms(session, reply, &terms, &why);
	if (!error)
		surrogate->relayed += upload->size;
	else if (current && !upload->adoptions)
		surrogate_upload_failed(surrogate, why);
	upload->transfer = NULL;
	answer(upload->relay->link, upload->tag, error, adopted, upload->adoptions);
	free_upload(upload);
}

void relay_refuse(struct link *link, uint64_t tag)
{
	answer(link, tag, -EHOSTUNREACH, NULL, 0);
}

void relay_take(struct relay *relay, const struct relayed_batch *batch)
{
	static const struct http_events events = {.done = on_uploaded};
	struct surrogate *surrogate = relay->surrogate;
	if (surrogate->bucket || surrogate->state != SURROGATE_ACTIVE ||
	    relay->uploads.length >= 2 * BATCHES_MAX) {
		relay_refuse(relay->link, batch->tag);
		return;
	}
	struct relay_upload *upload = g_new(struct relay_upload, 1);
	*upload = (struct relay_upload){.link.data = upload,
					.relay = relay,
					.tag = batch->tag,
					.lease = batch->lease,
					.size = batch->size,
					.adoptions = batch->size ? 0 : batch->count};
	g_queue_push_tail_link(&relay->uploads, &upload->link);
	struct surrogate_request request;
	if (upload->adoptions)
		surrogate_adopt(&request, &surrogate->session, batch->names, batch->count);
	else
		surrogate_stage(&request, &surrogate->session, batch->names, batch->count, batch->blobs);
	upload->transfer =
		surrogate_send(surrogate->http, surrogate->url, &request, UPLOAD_WITHIN, &events, upload);
}

static void on_put(void *context, const struct s3_result *result)
{
	struct relay_upload *upload = context;
	struct surrogate *surrogate = upload->relay->surrogate;
	if (!result->error)
		surrogate->relayed += upload->size;
	else if (upload->lease == surrogate->lease)
		surrogate_upload_failed(surrogate, result->why);
	upload->put = NULL;
	answer(upload->relay->link, upload->tag, result->error, NULL, 0);
	free_upload(upload);
}

static void put_pack(struct relay *relay, const struct relayed_piece *last)
{
	static const struct s3_events events = {.done = on_put};
	struct relay_upload *upload = g_new(struct relay_upload, 1);
	*upload = (struct relay_upload){.link.data = upload,
					.relay = relay,
					.tag = last->tag,
					.lease = last->lease,
					.size = last->pack_size};
	g_queue_push_tail_link(&relay->uploads, &upload->link);
	g_autoptr(GBytes) body = g_byte_array_free_to_bytes(g_steal_pointer(&relay->pieces));
	struct pack_folder folder = surrogate_folder(relay->surrogate);
	upload->put = s3_put(relay->surrogate->bucket->s3, pack_folder_key(&folder, last->pack).text, body,
			     &(struct s3_limits){.finish_within = PUT_WITHIN}, &events, upload);
}

void relay_take_piece(struct relay *relay, const struct relayed_piece *piece)
{
	if (!piece->offset) {
		g_clear_pointer(&relay->pieces, g_byte_array_unref);
		relay->pieces = g_byte_array_new();
		relay->pack = piece->pack;
	}
	bool is_next = relay->pieces && relay->pack == piece->pack && relay->pieces->len == piece->offset;
	if (!is_next || !relay->surrogate->bucket || relay->surrogate->state > SURROGATE_RESTING ||
	    relay->uploads.length >= PACKS_MAX) {
		g_clear_pointer(&relay->pieces, g_byte_array_unref);
		relay_refuse(relay->link, piece->tag);
		return;
	}
	g_byte_array_append(relay->pieces, piece->bytes, piece->size);
	if (relay->pieces->len == piece->pack_size)
		put_pack(relay, piece);
	else
		answer(relay->link, piece->tag, 0, NULL, 0);
}

struct relay *relay_new(struct link *link, struct surrogate *surrogate)
{
	struct relay *relay = g_new(struct relay, 1);
	*relay = (struct relay){.link = link, .surrogate = surrogate};
	return relay;
}

void relay_reset(struct relay *relay)
{
	g_clear_pointer(&relay->pieces, g_byte_array_unref);
	while (relay->uploads.head)
		free_upload(relay->uploads.head->data);
}

void relay_free(struct relay *relay)
{
	relay_reset(relay);
	g_free(relay);
}
