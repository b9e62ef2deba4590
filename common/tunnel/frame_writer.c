#include "common/tunnel/frame_writer.h"

#include <errno.h>
#include <limits.h>

enum { BATCHES_IN_A_TURN = 32, PING_FRAME = FRAME_HEADER + PING_SIZE };

static const enum lane USUAL_ORDER[LANES] = {LANE_NAMES, LANE_URGENT, LANE_LOG, LANE_BULK};
static const enum lane LOG_FIRST_ORDER[LANES] = {LANE_NAMES, LANE_LOG, LANE_URGENT, LANE_BULK};

void frame_writer_init(struct frame_writer *frame_writer)
{
	*frame_writer = (struct frame_writer){.batch = g_byte_array_new()};
	frames_put_preface(frame_writer->batch);
}

void frame_writer_clear(struct frame_writer *frame_writer)
{
	for (int lane = 0; lane < LANES; lane++)
		outbox_clear(&frame_writer->lanes[lane]);
	g_byte_array_unref(frame_writer->batch);
}

void frame_writer_add(struct frame_writer *frame_writer, enum lane lane, GByteArray *message, int64_t now)
{
	outbox_add(&frame_writer->lanes[lane], message);
	if (lane == LANE_URGENT)
		pacer_urgent(&frame_writer->pacer, now);
}

size_t frame_writer_queued(const struct frame_writer *frame_writer, enum lane lane)
{
	return frame_writer->lanes[lane].bytes + frame_writer->batched[lane];
}

static bool is_background(const struct frame_writer *frame_writer, enum lane lane)
{
	return lane == LANE_BULK || (lane == LANE_LOG && !frame_writer->log_first);
}

/* Adds a frame from the first lane that may send. Returns false if none may. */
static bool add_frame(struct frame_writer *frame_writer, size_t room, int64_t now)
{
	const enum lane *order = frame_writer->log_first ? LOG_FIRST_ORDER : USUAL_ORDER;
	for (int i = 0; i < LANES; i++) {
		enum lane lane = order[i];
		bool background = is_background(frame_writer, lane);
		size_t max = background ? MIN(room, pacer_room(&frame_writer->pacer, now)) : room;
		if (!frame_writer->lanes[lane].bytes || !max)
			continue;
		size_t size = outbox_frame(&frame_writer->lanes[lane], lane, max, frame_writer->batch);
		frame_writer->batched[lane] += size;
		pacer_sent(&frame_writer->pacer, size, background);
		return true;
	}
	return false;
}

static void fill_batch(struct frame_writer *frame_writer, int64_t now)
{
	GByteArray *batch = frame_writer->batch;
	if (frame_writer->pong_due)
		frames_put_ping(batch, FRAME_PONG, &frame_writer->pong);
	const size_t full = FRAME_MAX - PING_FRAME - FRAME_HEADER;
	while (batch->len < full && add_frame(frame_writer, full - batch->len, now))
		if (pacer_wants_ping(&frame_writer->pacer, now))
			break;
	if (frame_writer->heartbeat_due || pacer_wants_ping(&frame_writer->pacer, now)) {
		struct ping ping = pacer_ping(&frame_writer->pacer, now);
		ping.heartbeat = frame_writer->heartbeat_due;
		frames_put_ping(batch, FRAME_PING, &ping);
	}
	frame_writer->pong_due = frame_writer->heartbeat_due = false;
}

static int write_batches(struct frame_writer *frame_writer, struct transport *transport, int64_t now, int max,
			 char **why)
{
	GByteArray *batch = frame_writer->batch;
	for (int i = 0; i < max; i++) {
		if (!batch->len)
			fill_batch(frame_writer, now);
		if (!batch->len)
			return 0;
		ssize_t put = transport_write(transport, batch->data, batch->len, why);
		if (put < 0)
			return (int)put;
		g_byte_array_remove_range(batch, 0, put);
		for (int lane = 0; !batch->len && lane < LANES; lane++) {
			frame_writer->drained |= frame_writer->batched[lane] > 0;
			frame_writer->batched[lane] = 0;
		}
	}
	return -EAGAIN;
}

int frame_writer_flush(struct frame_writer *frame_writer, struct transport *transport, int64_t now,
		       char **why)
{
	transport_limit_queue(transport, pacer_kernel_queue(&frame_writer->pacer));
	return write_batches(frame_writer, transport, now, BATCHES_IN_A_TURN, why);
}

void frame_writer_finish(struct frame_writer *frame_writer, struct transport *transport, int64_t now)
{
	frame_writer->pacer.contended_until = 0;
	transport_limit_queue(transport, INT_MAX);
	write_batches(frame_writer, transport, now, INT_MAX, NULL);
}
