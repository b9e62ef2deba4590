#include "pump/requests/peer.h"

#include "pump/base/counters.h"

enum { CALLBACKS_QUEUED_MAX = 1024 * 1024 };

struct peer {
	unsigned references;
	struct loop *loop;
	struct tunnel *tunnel; /* NULL once refused or closed */
	task_fn refused;
	void *context;
	struct timer refused_timer;
	struct callback_ring *ring;
	uint64_t cursor, device;
	bool takes_hints;
};

struct posted_message {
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
	timer_stop(&peer->refused_timer);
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
	timer_start(&peer->refused_timer, peer->loop, 0, peer->refused, peer->context);
	counter_add(COUNT_REFUSALS, 1);
}

static void send_callbacks(struct peer *peer, size_t queued_max)
{
	while (peer->tunnel && peer->ring && peer->cursor != callback_ring_end(peer->ring)) {
		if (!callback_ring_reaches(peer->ring, peer->cursor)) {
			peer_refuse(peer, REFUSED_FOR_NOW,
				    "the export changes faster than the link can report");
			return;
		}
		if (tunnel_queued(peer->tunnel, LANE_NAMES) > queued_max)
			return;
		g_autoptr(GByteArray) callbacks = g_byte_array_new();
		peer->cursor = callback_ring_read(peer->ring, peer->cursor, peer->device, callbacks);
		if (!callbacks->len)
			return;
		if (!peer->takes_hints)
			callbacks_drop_hints(callbacks);
		GByteArray *message = tunnel_message(MSG_CALLBACKS, 0);
		wire_put_u64(message, peer->cursor);
		wire_put_raw(message, callbacks->data, callbacks->len);
		tunnel_send(peer->tunnel, LANE_NAMES, tunnel_compress(message));
	}
}

void peer_send_callbacks(struct peer *peer)
{
	send_callbacks(peer, CALLBACKS_QUEUED_MAX);
}

void peer_send(struct peer *peer, enum lane lane, GByteArray *message)
{
	if (lane == LANE_NAMES)
		send_callbacks(peer, SIZE_MAX);
	if (peer->tunnel)
		tunnel_send(peer->tunnel, lane, message);
	else
		g_byte_array_unref(message);
}

static void deliver(void *context)
{
	g_autofree struct posted_message *posted = context;
	peer_send(posted->peer, posted->lane, posted->message);
}

void peer_post(struct peer *peer, enum lane lane, GByteArray *message)
{
	struct posted_message *posted = g_new(struct posted_message, 1);
	*posted = (struct posted_message){peer, lane, message};
	loop_post(peer->loop, deliver, posted);
}

size_t peer_queued(const struct peer *peer, enum lane lane)
{
	return peer->tunnel ? tunnel_queued(peer->tunnel, lane) : 0;
}

void peer_follow(struct peer *peer, struct callback_ring *ring, uint64_t cursor, uint64_t device,
		 bool takes_hints)
{
	peer->ring = ring;
	peer->cursor = cursor;
	peer->device = device;
	peer->takes_hints = takes_hints;
}
