/* The sending half of a tunnel: chooses among the lanes, frame by frame, and writes to the transport. */
#pragma once

#include "common/tunnel/pacer.h"
#include "common/tunnel/transport.h"

struct sender {
	struct outbox lanes[LANES];
	struct pacer pacer;
	bool log_first;
	bool heartbeat_due, pong_due;
	struct ping pong;  /* only the newest ping is answered, so a flood of them takes no memory */
	GByteArray *batch; /* frames that the transport has yet to take */
	size_t batched[LANES];
	bool drained; /* set when the transport takes message bytes; for the owner to clear */
};

/* The preface is the first thing sent. */
void sender_init(struct sender *sender);
void sender_clear(struct sender *sender);

void sender_add(struct sender *sender, enum lane lane, GByteArray *message, int64_t now);
size_t sender_queued(const struct sender *sender, enum lane lane);

/*
 * Writes until nothing may be sent (0), the transport is full or has had its share of this turn of the
 * loop (-EAGAIN: call again when it is writable), or it fails (with *why).
 */
int sender_flush(struct sender *sender, struct transport *transport, int64_t now, char **why);

/* The same for the last time: with no pacing, and as much as the kernel will take. */
void sender_finish(struct sender *sender, struct transport *transport, int64_t now);
