#include "common/tunnel/frame_writer.h"

#include <errno.h>
#include <limits.h>

enum { BATCHES_PER_PASS = 32, PING_FRAME = FRAME_HEADER + PING_SIZE };

static const enum lane USUAL_ORDER[LANES] = {LANE_NAMES, LANE_URGENT, LANE_LOG, LANE_BULK};
static const enum lane LOG_FIRST_ORDER[LANES] = {LANE_NAMES, LANE_LOG, LANE_URGENT, LANE_BULK};

void frame_writer_init(struct frame_writer *writer)
{
	*writer = (struct frame_writer){.batch = g_byte_array_new()};
	frames_put_preface(writer->batch);
}

void frame_writer_clear(struct frame_writer *writer)
{
	for (int lane = 0; lane < LANES; lane++)
		outbox_clear(&writer->lanes[lane]);
	g_byte_array_unref(writer->batch);
}

void frame_writer_add(struct frame_writer *writer, enum lane lane, GByteArray *message, int64_t now)
{
	outbox_add(&writer->lanes[lane], message);
	if (lane == LANE_URGENT)
		pacer_urgent(&writer->pacer, now);
}

size_t frame_writer_queued(const struct frame_writer *writer, enum lane lane)
{
	return writer->lanes[lane].bytes + writer->batched[lane];
}

static bool is_background(const struct frame_writer *writer, enum lane lane)
{
	return lane == LANE_BULK || (lane == LANE_LOG && !writer->log_first);
}

/* Adds a frame from the first lane that may send. Returns false if none may. */
static bool add_frame(struct frame_writer *writer, size_t room, int64_t now)
{
	const enum lane *order = writer->log_first ? LOG_FIRST_ORDER : USUAL_ORDER;
	for (int i = 0; i < LANES; i++) {
		enum lane lane = order[i];
		bool background = is_background(writer, lane);
		size_t max = background ? MIN(room, pacer_room(&writer->pacer, now)) : room;
		if (!writer->lanes[lane].bytes || !max)
			continue;
		size_t size = outbox_frame(&writer->lanes[lane], lane, max, writer->batch);
		writer->batched[lane] += size;
		pacer_sent(&writer->pacer, size, background);
		return true;
	}
	return false;
}

static void fill_batch(struct frame_writer *writer, int64_t now)
{
	GByteArray *batch = writer->batch;
	if (writer->pong_due)
		frames_put_ping(batch, FRAME_PONG, &writer->pong);
	const size_t full = FRAME_MAX - PING_FRAME - FRAME_HEADER;
	while (batch->len < full && add_frame(writer, full - batch->len, now))
		if (pacer_wants_ping(&writer->pacer, now))
			break;
	if (writer->heartbeat_due || pacer_wants_ping(&writer->pacer, now)) {
		struct ping ping = pacer_ping(&writer->pacer, now);
		ping.heartbeat = writer->heartbeat_due;
		frames_put_ping(batch, FRAME_PING, &ping);
	}
	writer->pong_due = writer->heartbeat_due = false;
}

static int write_batches(struct frame_writer *writer, struct transport *transport, int64_t now, int max,
			 char **why)
{
	GByteArray *batch = writer->batch;
	for (int i = 0; i < max; i++) {
		if (!batch->len)
			fill_batch(writer, now);
		if (!batch->len)
			return 0;
		ssize_t put = transport_write(transport, batch->data, batch->len, why);
		if (put < 0)
			return (int)put;
		g_byte_array_remove_range(batch, 0, put);
		for (int lane = 0; !batch->len && lane < LANES; lane++) {
			writer->drained |= writer->batched[lane] > 0;
			writer->batched[lane] = 0;
		}
	}
	return -EAGAIN;
}

int frame_writer_flush(struct frame_writer *writer, struct transport *transport, int64_t now, char **why)
{
	transport_limit_queue(transport, pacer_kernel_queue(&writer->pacer));
	return write_batches(writer, transport, now, BATCHES_PER_PASS, why);
}

void frame_writer_finish(struct frame_writer *writer, struct transport *transport, int64_t now)
{
	writer->pacer.contended_until = 0;
	transport_limit_queue(transport, INT_MAX);
	write_batches(writer, transport, now, INT_MAX, NULL);
}
