#include "common/tunnel/frames.h"

#include <errno.h>

#include "common/base/log.h"
#include "common/tunnel/compression.h"

static const char MAGIC[7] = {'s', 't', 'a', 'g', 'e', 'f', 's'};
enum { FRAMING_VERSION = 1, LENGTH_BITS = 24 };

struct inbox {
	bool greeted, untrusted;
	GByteArray *partial[LANES];
	size_t held;		    /* in all of `partial` */
	GByteArray *whole, *opened; /* behind the last arrival */
};

void frames_put_preface(GByteArray *out)
{
	wire_put_raw(out, MAGIC, sizeof MAGIC);
	wire_put_u8(out, FRAMING_VERSION);
}

static void put_header(GByteArray *out, uint32_t kind, size_t size)
{
	wire_put_u32(out, kind << LENGTH_BITS | size);
}

void frames_put_ping(GByteArray *out, uint8_t kind, const struct ping *ping)
{
	put_header(out, kind, PING_SIZE);
	wire_put_u8(out, ping->heartbeat);
	wire_put_u64(out, ping->time);
	wire_put_u64(out, ping->sent);
	wire_put_u64(out, ping->confirmed);
}

void outbox_add(struct outbox *outbox, GByteArray *message)
{
	g_queue_push_tail(&outbox->messages, message);
	outbox->bytes += message->len;
}

void outbox_clear(struct outbox *outbox)
{
	while (outbox->messages.length)
		g_byte_array_unref(g_queue_pop_head(&outbox->messages));
	*outbox = (struct outbox){0};
}

size_t outbox_frame(struct outbox *outbox, enum lane lane, size_t max, GByteArray *out)
{
	GByteArray *message = g_queue_peek_head(&outbox->messages);
	size_t size = MIN(max, message->len - outbox->offset);
	bool last = outbox->offset + size == message->len;
	put_header(out, lane | (last ? FRAME_LAST : 0), size);
	wire_put_raw(out, message->data + outbox->offset, size);
	outbox->bytes -= size;
	outbox->offset = last ? 0 : outbox->offset + size;
	if (last)
		g_byte_array_unref(g_queue_pop_head(&outbox->messages));
	return size;
}

struct inbox *inbox_new(bool untrusted)
{
	struct inbox *inbox = g_new0(struct inbox, 1);
	inbox->untrusted = untrusted;
	return inbox;
}

static void free_last_message(struct inbox *inbox)
{
	g_clear_pointer(&inbox->whole, g_byte_array_unref);
	g_clear_pointer(&inbox->opened, g_byte_array_unref);
}

void inbox_free(struct inbox *inbox)
{
	free_last_message(inbox);
	for (int lane = 0; lane < LANES; lane++)
		g_clear_pointer(&inbox->partial[lane], g_byte_array_unref);
	g_free(inbox);
}

static int take_preface(struct inbox *inbox, struct reader *in, struct parsed_frame *parsed, char **why)
{
	if (in->left && memcmp(in->data, MAGIC, MIN(in->left, sizeof MAGIC)) != 0)
		return fail(why, -EPROTO,
			    "the other side does not speak stagefs; over ssh, see that its login scripts "
			    "print nothing");
	if (in->left <= sizeof MAGIC)
		return 0;
	char magic[sizeof MAGIC];
	wire_get_raw(in, magic, sizeof magic);
	uint8_t version = wire_get_u8(in);
	if (version != FRAMING_VERSION)
		return fail(why, -EPROTONOSUPPORT,
			    "the other side has tunnel version %u and this one %u; upgrade the older stagefs",
			    version, FRAMING_VERSION);
	inbox->greeted = true;
	parsed->kind = PARSED_PREFACE;
	return 0;
}

static bool take_ping(struct reader *payload, struct ping *ping)
{
	ping->heartbeat = wire_get_u8(payload);
	ping->time = (int64_t)wire_get_u64(payload);
	ping->sent = wire_get_u64(payload);
	ping->confirmed = wire_get_u64(payload);
	return wire_done(payload);
}

static bool take_message(struct inbox *inbox, struct reader message, struct parsed_frame *parsed)
{
	uint8_t compression = wire_get_u8(&message);
	parsed->type = wire_get_u8(&message);
	parsed->tag = wire_get_u32(&message);
	if (message.failed || compression > COMPRESSION_ZSTD)
		return false;
	if (compression == COMPRESSION_ZSTD) {
		inbox->opened = decompress_body(message.data, message.left,
						inbox->untrusted ? UNTRUSTED_BYTES_MAX : MESSAGE_MAX);
		if (!inbox->opened)
			return false;
		message = wire_reader(inbox->opened->data, inbox->opened->len);
	}
	inbox->untrusted = false;
	parsed->kind = PARSED_MESSAGE;
	parsed->body = message;
	return true;
}

static bool take_fragment(struct inbox *inbox, unsigned kind, struct reader payload,
			  struct parsed_frame *parsed)
{
	unsigned lane = kind & ~FRAME_LAST;
	if (lane >= LANES || !payload.left)
		return false;
	GByteArray **partial = &inbox->partial[lane];
	if (!*partial && (kind & FRAME_LAST))
		return take_message(inbox, payload, parsed);

	if (!*partial)
		*partial = g_byte_array_new();
	inbox->held += payload.left;
	if ((*partial)->len + payload.left > MESSAGE_HEADER + MESSAGE_MAX ||
	    (inbox->untrusted && inbox->held > UNTRUSTED_BYTES_MAX))
		return false;
	wire_put_raw(*partial, payload.data, payload.left);
	parsed->kind = PARSED_FRAGMENT;
	if (!(kind & FRAME_LAST))
		return true;
	inbox->whole = g_steal_pointer(partial);
	inbox->held -= inbox->whole->len;
	return take_message(inbox, wire_reader(inbox->whole->data, inbox->whole->len), parsed);
}

int inbox_take(struct inbox *inbox, struct reader *in, struct parsed_frame *parsed, char **why)
{
	free_last_message(inbox);
	*parsed = (struct parsed_frame){.kind = PARSED_NOTHING};
	if (!inbox->greeted)
		return take_preface(inbox, in, parsed, why);

	struct reader rest = *in;
	uint32_t header = wire_get_u32(&rest);
	uint32_t kind = header >> LENGTH_BITS, size = header & ((1U << LENGTH_BITS) - 1);
	if (size > FRAME_MAX - FRAME_HEADER)
		return fail(why, -EPROTO, "the other side sent an oversized frame");
	if (rest.failed || size > rest.left)
		return 0;
	struct reader payload = wire_reader(rest.data, size);
	*in = wire_reader(rest.data + size, rest.left - size);

	if (kind == FRAME_PING || kind == FRAME_PONG) {
		parsed->kind = kind == FRAME_PING ? PARSED_PING : PARSED_PONG;
		if (take_ping(&payload, &parsed->ping))
			return 0;
	} else if (take_fragment(inbox, kind, payload, parsed)) {
		return 0;
	}
	return fail(why, -EPROTO, "the other side sent a malformed or oversized message");
}
