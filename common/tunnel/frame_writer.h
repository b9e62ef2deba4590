/*
 * The sending half of a tunnel. It queues messages by lane, cuts them into frames, and writes those to
 * the transport in order of the lanes' priority. Only tunnel.c uses it.
 */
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

/* Also queues the preface, which is the first thing sent. */
void frame_writer_init(struct frame_writer *writer);
void frame_writer_clear(struct frame_writer *writer);

/* Takes ownership of `message`. */
void frame_writer_add(struct frame_writer *writer, enum lane lane, GByteArray *message, int64_t now);
size_t frame_writer_queued(const struct frame_writer *writer, enum lane lane);

/*
 * Writes queued frames. Returns 0 when nothing more may be sent now, or an error with *why. Returns
 * -EAGAIN if the transport is full, or to let the loop do other work; call again when it is writable.
 */
int frame_writer_flush(struct frame_writer *writer, struct transport *transport, int64_t now, char **why);

/* The final flush before closing. It lifts the pacing, and writes as much as the kernel will take. */
void frame_writer_finish(struct frame_writer *writer, struct transport *transport, int64_t now);
