#include "pump/requests/peer.h"

#include "pump/base/counters.h"

enum { NEWS_QUEUED_MOST = 1024 * 1024 };

struct peer {
	unsigned references;
	struct loop *loop;
	struct tunnel *tunnel; /* NULL once refused or closed */
	task_fn refused;
	void *context;
	struct timer tell_owner;
	struct feed *feed;
	uint64_t cursor, device;
};

struct parcel {
	struct peer *peer;
	enum lane lane;
	GByteArray *message;
};

struct peer *peer_new(struct loop *loop, struct tunnel *tunnel, task_fn refused, void *context)
{
	struct peer *peer = g_new(struct peer, 1);
	*peer = (struct peer){
		.references = 1, .loop = loop, .tunnel = tunnel, .refused = refused, .context = context};
	return peer;
}

struct peer *peer_ref(struct peer *peer)
{
	peer->references++;
	return peer;
}

void peer_unref(struct peer *peer)
{
	if (!--peer->references)
		g_free(peer);
}

void peer_close(struct peer *peer)
{
	peer->tunnel = NULL;
	timer_stop(&peer->tell_owner);
}

bool peer_is_open(const struct peer *peer)
{
	return peer->tunnel;
}

void peer_refuse(struct peer *peer, enum refusal refusal, const char *reason)
{
	if (!peer->tunnel)
		return;
	GByteArray *message = tunnel_message(MSG_REFUSAL, 0);
	wire_put_u8(message, refusal);
	wire_put_string(message, reason);
	tunnel_send(g_steal_pointer(&peer->tunnel), LANE_NAMES, message);
	timer_start(&peer->tell_owner, peer->loop, 0, peer->refused, peer->context);
	counter_add(COUNT_REFUSALS, 1);
}

static void send_news(struct peer *peer, size_t queued_most)
{
	while (peer->tunnel && peer->feed && peer->cursor != feed_end(peer->feed)) {
		if (!feed_reaches(peer->feed, peer->cursor)) {
			peer_refuse(peer, REFUSED_FOR_NOW,
				    "the export changes faster than the link can report");
			return;
		}
		if (tunnel_queued(peer->tunnel, LANE_NAMES) > queued_most)
			return;
		g_autoptr(GByteArray) news = g_byte_array_new();
		peer->cursor = feed_read(peer->feed, peer->cursor, peer->device, news);
		if (!news->len)
			return;
		GByteArray *message = tunnel_message(MSG_NEWS, 0);
		wire_put_u64(message, peer->cursor);
		wire_put_raw(message, news->data, news->len);
		tunnel_send(peer->tunnel, LANE_NAMES, tunnel_pack(message));
	}
}

void peer_send_news(struct peer *peer)
{
	send_news(peer, NEWS_QUEUED_MOST);
}

void peer_send(struct peer *peer, enum lane lane, GByteArray *message)
{
	if (lane == LANE_NAMES)
		send_news(peer, SIZE_MAX);
	if (peer->tunnel)
		tunnel_send(peer->tunnel, lane, message);
	else
		g_byte_array_unref(message);
}

static void deliver(void *context)
{
	g_autofree struct parcel *parcel = context;
	peer_send(parcel->peer, parcel->lane, parcel->message);
}

void peer_post(struct peer *peer, enum lane lane, GByteArray *message)
{
	struct parcel *parcel = g_new(struct parcel, 1);
	*parcel = (struct parcel){peer, lane, message};
	loop_post(peer->loop, deliver, parcel);
}

size_t peer_queued(const struct peer *peer, enum lane lane)
{
	return peer->tunnel ? tunnel_queued(peer->tunnel, lane) : 0;
}

void peer_follow(struct peer *peer, struct feed *feed, uint64_t cursor, uint64_t device)
{
	peer->feed = feed;
	peer->cursor = cursor;
	peer->device = device;
}
