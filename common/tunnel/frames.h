/*
 * Encodes and parses the tunnel's byte stream, with no I/O. The stream is a preface followed by frames. A
 * frame carries a fragment of a message, a ping or a pong. docs/internals/tunnel.md gives the format.
 */
#pragma once

#include "common/tunnel/tunnel.h"

enum {
	FRAME_HEADER = 4,
	FRAME_MAX = 16 * 1024, /* header included, so that a frame fits one TLS record */
	MESSAGE_HEADER = 6,
	PING_SIZE = 25,
	UNTRUSTED_BYTES_MAX = 256 * 1024, /* buffered for a peer until its first message is complete */
};

/* A frame's kind. A fragment's kind is its lane's number, plus FRAME_LAST if it ends the message. */
enum { FRAME_LAST = 0x10, FRAME_PING = 0x20, FRAME_PONG = 0x21 };

/* A pong echoes this, so the sender needs no record of its unanswered pings. */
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

/* Appends one frame with at most `max` bytes of the first message, and returns how many it took. */
size_t outbox_frame(struct outbox *outbox, enum lane lane, size_t max, GByteArray *out);

/* Reassembles messages from their fragments. */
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

/* An `untrusted` peer is limited to UNTRUSTED_BYTES_MAX until its first message is complete. */
struct inbox *inbox_new(bool untrusted);
void inbox_free(struct inbox *inbox);

/*
 * Consumes one frame, or gives PARSED_NOTHING if `in` holds no complete one. Returns 0, or an error with
 * *why, after which the stream cannot be used.
 */
int inbox_take(struct inbox *inbox, struct reader *in, struct parsed_frame *parsed, char **why);
