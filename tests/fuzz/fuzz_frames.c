/* The tunnel's byte stream. Fed whole or in pieces, it must give the same messages. */
#include "common/tunnel/frames.h"
#include "tests/fuzz/fuzz.h"

/* Returns a record of all that arrived. */
static GByteArray *receive(const struct reader *stream, bool untrusted, size_t step)
{
	GByteArray *record = g_byte_array_new();
	struct inbox *inbox = inbox_new(untrusted);
	for (size_t taken = 0, offered = 0;;) {
		g_autofree char *why = NULL;
		struct parsed_frame parsed;
		struct reader in = wire_reader(stream->data + taken, offered - taken);
		if (inbox_take(inbox, &in, &parsed, &why)) {
			g_assert_nonnull(why);
			break;
		}
		taken = offered - in.left;
		if (parsed.kind == PARSED_NOTHING) {
			if (offered == stream->left)
				break;
			offered = MIN(offered + step, stream->left);
			continue;
		}
		g_assert_true(parsed.body.left <= MESSAGE_MAX);
		wire_put_u8(record, parsed.kind);
		wire_put_u32(record, parsed.tag);
		wire_put_bytes(record, parsed.body.data, parsed.body.left);
	}
	inbox_free(inbox);
	return record;
}

void fuzz_one(struct reader in)
{
	uint8_t choice = wire_get_u8(&in);
	if (!wire_more(&in))
		return;
	g_autoptr(GByteArray) whole = receive(&in, choice & 1, in.left);
	g_autoptr(GByteArray) pieces = receive(&in, choice & 1, 1 + choice / 2);
	g_assert_cmpmem(whole->data, whole->len, pieces->data, pieces->len);
}

void fuzz_prepare(void)
{
	for (uint8_t choice = 20; choice < 22; choice++) {
		GByteArray *input = seed_for(choice);
		frames_put_preface(input);
		frames_put_ping(input, FRAME_PING, &(struct ping){.heartbeat = true, .time = 5});
		for (enum lane lane = 0; lane < LANES; lane++) {
			struct outbox outbox = {0};
			GByteArray *message = tunnel_message(lane + 1, lane);
			for (unsigned i = 0; i < 4U << (2 * lane); i++)
				wire_put_string(message, "a path");
			outbox_add(&outbox, tunnel_compress(message));
			while (outbox.bytes)
				outbox_frame(&outbox, lane, 100, input);
		}
		frames_put_ping(input, FRAME_PONG, &(struct ping){.sent = 9});
		add_seed(input);
	}
}
