#include "pump/server/hello.h"

#include <string.h>

#include "pump/apply/change_group.h"

int hello_parse(struct reader *body, struct hello *hello)
{
	*hello = (struct hello){.held = g_array_new(FALSE, FALSE, sizeof(uint64_t))};
	if (wire_get_u32(body) != PROTOCOL_VERSION)
		return body->failed ? -EBADMSG : -EPROTONOSUPPORT;
	size_t size;
	const uint8_t *token = wire_get_bytes(body, TOKEN_SIZE, &size);
	hello->has_token = size == TOKEN_SIZE;
	if (hello->has_token)
		memcpy(hello->token, token, size);
	device_name_sanitize(wire_get_string(body, NAME_LENGTH_MAX), hello->name);
	hello->epoch = wire_get_u64(body);
	hello->cursor = wire_get_u64(body);
	while (wire_more(body)) {
		uint64_t id = wire_get_u64(body);
		if (id == HELLO_FEATURES_MARK) {
			hello->features = wire_get_u64(body) & FEATURES_KNOWN;
			hello->is_extra = wire_more(body) && wire_get_u8(body) & HELLO_EXTRA;
			return body->failed ? -EBADMSG : 0; /* any further fields are from a later release */
		}
		g_array_append_val(hello->held, id);
	}
	return wire_done(body) ? 0 : -EBADMSG;
}

/* These carry the cursor 0, so that a client that is cut off among them does not resume. */
static void send_results(struct peer *peer, const GPtrArray *results)
{
	for (guint i = 0; i < results->len;) {
		GByteArray *message = tunnel_message(MSG_CALLBACKS, 0);
		wire_put_u64(message, 0);
		for (; i < results->len && message->len < CALLBACK_RING_ITEM_MAX; i++)
			callback_put(message, &(struct callback){.kind = CALLBACK_APPLIED,
								 .result = result_from(results->pdata[i])});
		peer_send(peer, LANE_NAMES, tunnel_compress(message));
	}
}

static void send_ids(struct peer *peer, GByteArray *message, const GPtrArray *results)
{
	for (guint i = 0; i < results->len; i++)
		wire_put_u64(message, result_from(results->pdata[i]).change);
	peer_send(peer, LANE_NAMES, tunnel_compress(message));
}

void hello_send_volumes(const struct export *export, struct peer *peer, const struct hello *hello)
{
	if (!(hello->features & FEATURE_VOLUMES))
		return;
	g_autoptr(GBytes) table = volume_manager_table(export_volumes(export));
	GByteArray *message = tunnel_message(MSG_VOLUMES, 0);
	wire_put_raw(message, g_bytes_get_data(table, NULL), g_bytes_get_size(table));
	peer_send(peer, LANE_NAMES, tunnel_compress(message));
}

static void send_exclusions(const struct export *export, struct peer *peer, const struct hello *hello)
{
	if (!(hello->features & FEATURE_EXCLUSIONS) || !export_exclusions(export))
		return;
	GByteArray *message = tunnel_message(MSG_EXCLUSIONS, 0);
	exclusions_put(message, export_exclusions(export));
	peer_send(peer, LANE_NAMES, tunnel_compress(message));
}

void hello_send_welcome(const struct services *services, struct peer *peer, uint64_t device,
			const struct hello *hello, const struct resume_state *resume)
{
	struct callback_ring *ring = services->ring;
	bool resumed =
		hello->epoch == callback_ring_epoch(ring) && callback_ring_reaches(ring, hello->cursor);
	g_autofree char *export_name = g_path_get_basename(export_path(services->export));
	GByteArray *message = tunnel_message(MSG_WELCOME, 0);
	wire_put_u32(message, PROTOCOL_VERSION);
	wire_put_u8(message, (services->read_only ? WELCOME_READ_ONLY : 0) | (resumed ? WELCOME_RESUMED : 0) |
				     (hello->has_bbr ? WELCOME_BBR : 0));
	wire_put_u64(message, callback_ring_epoch(ring));
	wire_put_string(message, hello->name);
	wire_put_string(message, export_name);
	wire_put_u64(message, resume->partial_change);
	wire_put_u64(message, resume->partial_bytes);
	if (hello->features) {
		wire_put_u64(message, hello->features);
		wire_put_u64(message, services->export_identity.place);
		wire_put_u64(message, services->export_identity.folder);
	}
	peer_send(peer, LANE_NAMES, message);
	send_exclusions(services->export, peer, hello);
	if (resume->interrupted->len)
		peer_send(peer, LANE_NAMES, interrupted_message(resume->interrupted));
	hello_send_volumes(services->export, peer, hello);

	if (!resumed)
		send_results(peer, resume->results);
	peer_follow(peer, ring, resumed ? hello->cursor : callback_ring_end(ring), device,
		    hello->features & FEATURE_HINTS);
	message = tunnel_message(MSG_CAUGHT_UP, 0);
	wire_put_u64(message, callback_ring_end(ring));
	send_ids(peer, message, resume->results);
	if (resume->results->len)
		send_ids(peer, tunnel_message(MSG_DURABLE, 0), resume->results);
}
