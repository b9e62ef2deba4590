/* The tunnel's byte stream: a preface, then frames that carry pieces of messages, pings and pongs. */
#pragma once

#include "common/tunnel/tunnel.h"

enum {
	FRAME_HEADER = 4,
	FRAME_MAX = 16 * 1024, /* header included, so that a frame fits one TLS record */
	MESSAGE_HEADER = 6,
	PING_SIZE = 25,
	UNTRUSTED_BYTES_MAX = 256 * 1024, /* bytes held for a peer that has not finished its first message */
};

/* A lane's number as a frame's kind is a piece of a message; with FRAME_LAST, its last. */
enum { FRAME_LAST = 0x10, FRAME_PING = 0x20, FRAME_PONG = 0x21 };

/* A pong repeats its ping, so the sender keeps no record of the pings that are out. */
struct ping {
	bool heartbeat;
	int64_t time;		  /* since the tunnel was made */
	uint64_t sent, confirmed; /* the sender's counts of message bytes at that time */
};

void frames_put_preface(GByteArray *out);
void frames_put_ping(GByteArray *out, uint8_t kind, const struct ping *ping);

/* One lane's messages that wait to be framed. Starts zeroed. */
struct outbox {
	GQueue messages;
	size_t offset; /* into the first */
	size_t bytes;
};

void outbox_add(struct outbox *outbox, GByteArray *message);
void outbox_clear(struct outbox *outbox);

/* Appends one frame with at most `most` bytes of the first message, and returns how many it took. */
size_t outbox_frame(struct outbox *outbox, enum lane lane, size_t max, GByteArray *out);

/* Puts messages together again. It does no I/O. */
struct inbox;

struct parsed_frame {
	enum {
		PARSED_NOTHING,
		PARSED_PREFACE,
		PARSED_FRAGMENT,
		PARSED_MESSAGE,
		PARSED_PING,
		PARSED_PONG
	} kind;
	struct ping ping;
	uint8_t type;
	uint32_t tag;
	struct reader body; /* points into the input or the inbox, until the next inbox_take */
};

/* A `untrusted` is held to UNTRUSTED_BYTES_MAX until its first message is whole. */
struct inbox *inbox_new(bool untrusted);
void inbox_free(struct inbox *inbox);

/* Consumes one frame, or with PARSED_NOTHING none. After an error, with *why, the stream is useless. */
int inbox_take(struct inbox *inbox, struct reader *in, struct parsed_frame *parsed, char **why);
