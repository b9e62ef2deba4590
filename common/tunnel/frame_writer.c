#include "common/tunnel/frame_writer.h"

#include <errno.h>
#include <limits.h>

enum { BATCHES_IN_A_TURN = 32, PING_FRAME = FRAME_HEADER + PING_SIZE };

static const enum lane USUAL_ORDER[LANES] = {LANE_NAMES, LANE_URGENT, LANE_LOG, LANE_BULK};
static const enum lane LOG_FIRST_ORDER[LANES] = {LANE_NAMES, LANE_LOG, LANE_URGENT, LANE_BULK};

void sender_init(struct sender *sender)
{
	*sender = (struct sender){.batch = g_byte_array_new()};
	frames_put_preface(sender->batch);
}

void sender_clear(struct sender *sender)
{
	for (int lane = 0; lane < LANES; lane++)
		outbox_clear(&sender->lanes[lane]);
	g_byte_array_unref(sender->batch);
}

void sender_add(struct sender *sender, enum lane lane, GByteArray *message, int64_t now)
{
	outbox_add(&sender->lanes[lane], message);
	if (lane == LANE_URGENT)
		pacer_urgent(&sender->pacer, now);
}

size_t sender_queued(const struct sender *sender, enum lane lane)
{
	return sender->lanes[lane].bytes + sender->batched[lane];
}

static bool is_background(const struct sender *sender, enum lane lane)
{
	return lane == LANE_BULK || (lane == LANE_LOG && !sender->log_first);
}

/* Adds a frame from the first lane that may send. Returns false if none may. */
static bool add_frame(struct sender *sender, size_t room, int64_t now)
{
	const enum lane *order = sender->log_first ? LOG_FIRST_ORDER : USUAL_ORDER;
	for (int i = 0; i < LANES; i++) {
		enum lane lane = order[i];
		bool background = is_background(sender, lane);
		size_t most = background ? MIN(room, pacer_room(&sender->pacer, now)) : room;
		if (!sender->lanes[lane].bytes || !most)
			continue;
		size_t size = outbox_frame(&sender->lanes[lane], lane, most, sender->batch);
		sender->batched[lane] += size;
		pacer_sent(&sender->pacer, size, background);
		return true;
	}
	return false;
}

static void fill_batch(struct sender *sender, int64_t now)
{
	GByteArray *batch = sender->batch;
	if (sender->pong_due)
		frames_put_ping(batch, FRAME_PONG, &sender->pong);
	const size_t full = FRAME_MOST - PING_FRAME - FRAME_HEADER;
	while (batch->len < full && add_frame(sender, full - batch->len, now))
		if (pacer_wants_ping(&sender->pacer, now))
			break;
	if (sender->heartbeat_due || pacer_wants_ping(&sender->pacer, now)) {
		struct ping ping = pacer_ping(&sender->pacer, now);
		ping.heartbeat = sender->heartbeat_due;
		frames_put_ping(batch, FRAME_PING, &ping);
	}
	sender->pong_due = sender->heartbeat_due = false;
}

static int write_batches(struct sender *sender, struct transport *transport, int64_t now, int most,
			 char **why)
{
	GByteArray *batch = sender->batch;
	for (int i = 0; i < most; i++) {
		if (!batch->len)
			fill_batch(sender, now);
		if (!batch->len)
			return 0;
		ssize_t put = transport_write(transport, batch->data, batch->len, why);
		if (put < 0)
			return (int)put;
		g_byte_array_remove_range(batch, 0, put);
		for (int lane = 0; !batch->len && lane < LANES; lane++) {
			sender->drained |= sender->batched[lane] > 0;
			sender->batched[lane] = 0;
		}
	}
	return -EAGAIN;
}

int sender_flush(struct sender *sender, struct transport *transport, int64_t now, char **why)
{
	transport_limit_queue(transport, pacer_kernel_queue(&sender->pacer));
	return write_batches(sender, transport, now, BATCHES_IN_A_TURN, why);
}

void sender_finish(struct sender *sender, struct transport *transport, int64_t now)
{
	sender->pacer.contended_until = 0;
	transport_limit_queue(transport, INT_MAX);
	write_batches(sender, transport, now, INT_MAX, NULL);
}
