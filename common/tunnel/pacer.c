#include "common/tunnel/pacer.h"

enum {
	PING_EVERY = 64 * 1024,
	PINGS_IN_A_WINDOW = 4,
	WINDOW_MIN = 8 * 1024,
	CEILING_MIN = 512 * 1024,
	KERNEL_QUEUE_MIN = 32 * 1024,
	KERNEL_QUEUE_MAX = 1024 * 1024,
};

#define JITTER (10 * MILLISECOND)
#define CONTENTION (500 * MILLISECOND)
#define UNCONTENDED_QUEUE (250 * MILLISECOND)
#define WAKE_UP (10 * MILLISECOND)
#define PERIOD MINUTE /* a route may change, so an old shortest round trip is forgotten */

static int64_t min_round_trip(const struct pacer *pacer)
{
	return MIN(pacer->min[0], pacer->min[1]);
}

void pacer_sent(struct pacer *pacer, size_t bytes, bool background)
{
	pacer->sent += bytes;
	if (background)
		pacer->background_end = pacer->sent;
}

void pacer_urgent(struct pacer *pacer, int64_t now)
{
	if (pacer->background_end > pacer->confirmed)
		pacer->contended_until = now + CONTENTION + 2 * pacer->latest;
}

static bool is_holding_back(const struct pacer *pacer, int64_t now)
{
	return pacer->window && now < pacer->contended_until;
}

/*
 * The limit when there is no urgent traffic. Without one, a proxy or ssh in the path would buffer
 * megabytes, and the next urgent message would wait behind them.
 */
static uint64_t ceiling(const struct pacer *pacer)
{
	double seconds = (double)(2 * min_round_trip(pacer) + UNCONTENDED_QUEUE) / SECOND;
	return MAX((uint64_t)((double)pacer->rate * seconds), CEILING_MIN);
}

size_t pacer_room(const struct pacer *pacer, int64_t now)
{
	uint64_t in_flight = pacer->sent - pacer->confirmed;
	if (!is_holding_back(pacer, now))
		return in_flight >= ceiling(pacer) ? 0 : FRAME_MAX;
	return in_flight >= pacer->window ? 0 : MIN(pacer->window / PINGS_IN_A_WINDOW, FRAME_MAX);
}

bool pacer_wants_ping(const struct pacer *pacer, int64_t now)
{
	/* Only a pong frees room in the window, so a full window must always contain a ping. */
	uint64_t step = is_holding_back(pacer, now) ? pacer->window / PINGS_IN_A_WINDOW : PING_EVERY;
	return pacer->sent - pacer->pinged >= MIN(step, PING_EVERY);
}

struct ping pacer_ping(struct pacer *pacer, int64_t now)
{
	pacer->pinged = pacer->sent;
	return (struct ping){.time = now, .sent = pacer->sent, .confirmed = pacer->confirmed};
}

static void note_round_trip(struct pacer *pacer, int64_t round_trip, int64_t now)
{
	if (!pacer->min[0] || now - pacer->min_since > PERIOD) {
		pacer->min[1] = pacer->min[0] ?: round_trip;
		pacer->min[0] = round_trip;
		pacer->min_since = now;
	}
	pacer->min[0] = MIN(pacer->min[0], round_trip);
	pacer->latest = round_trip;
}

bool pacer_pong(struct pacer *pacer, const struct ping *pong, int64_t now)
{
	if (pong->time < 0 || pong->time > now || pong->sent > pacer->pinged ||
	    pong->sent < pacer->confirmed || pong->confirmed > pong->sent)
		return false;
	int64_t round_trip = MAX(now - pong->time, 1);
	note_round_trip(pacer, round_trip, now);
	pacer->confirmed = pong->sent;

	/* Too little was in flight to measure the path's rate. */
	uint64_t carried = pong->sent - pong->confirmed;
	if (carried < WINDOW_MIN / 2)
		return true;
	double rate = (double)carried / (double)MAX(round_trip, MILLISECOND / 10);
	int64_t allowed = min_round_trip(pacer) + min_round_trip(pacer) / 4 + JITTER;
	uint64_t fitting = MAX((uint64_t)(rate * (double)allowed), WINDOW_MIN);
	if (round_trip > allowed || (pacer->window && fitting > pacer->window))
		pacer->window = fitting;
	pacer->rate = (3 * pacer->rate + (uint64_t)(rate * SECOND)) / 4;
	return true;
}

int pacer_kernel_queue(const struct pacer *pacer)
{
	int bytes = KERNEL_QUEUE_MIN;
	while (bytes < KERNEL_QUEUE_MAX && (uint64_t)bytes < pacer->rate / (SECOND / WAKE_UP))
		bytes *= 2;
	return bytes;
}
