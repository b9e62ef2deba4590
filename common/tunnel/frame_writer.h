/* The sending half of a tunnel: chooses among the lanes, frame by frame, and writes to the transport. */
#pragma once

#include "common/tunnel/pacer.h"
#include "common/tunnel/transport.h"

struct frame_writer {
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
void frame_writer_init(struct frame_writer *writer);
void frame_writer_clear(struct frame_writer *writer);

void frame_writer_add(struct frame_writer *writer, enum lane lane, GByteArray *message, int64_t now);
size_t frame_writer_queued(const struct frame_writer *writer, enum lane lane);

/*
 * Writes until nothing may be sent (0), the transport is full or has had its share of this turn of the
 * loop (-EAGAIN: call again when it is writable), or it fails (with *why).
 */
int frame_writer_flush(struct frame_writer *writer, struct transport *transport, int64_t now, char **why);

/* The same for the last time: with no pacing, and as much as the kernel will take. */
void frame_writer_finish(struct frame_writer *writer, struct transport *transport, int64_t now);
