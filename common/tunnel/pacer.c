#include "common/tunnel/pacer.h"

enum {
	PING_EVERY = 64 * 1024,
	WINDOW_LEAST = FRAME_MOST,
	KERNEL_QUEUE_LEAST = 32 * 1024,
	KERNEL_QUEUE_MOST = 1024 * 1024,
};

#define JITTER (10 * MILLISECOND)
#define CONTENTION (500 * MILLISECOND)
#define WAKE_UP (10 * MILLISECOND)
#define PERIOD MINUTE /* a route may change, so an old shortest round trip is forgotten */

static int64_t least_round_trip(const struct pacer *pacer)
{
	return MIN(pacer->least[0], pacer->least[1]);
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
		pacer->contended_until = now + CONTENTION + 2 * least_round_trip(pacer);
}

bool pacer_allows_background(const struct pacer *pacer, int64_t now)
{
	return now >= pacer->contended_until || !pacer->window ||
	       pacer->sent - pacer->confirmed < pacer->window;
}

bool pacer_wants_ping(const struct pacer *pacer, int64_t now)
{
	uint64_t unpinged = pacer->sent - pacer->pinged;
	/* Only a pong opens a shut window, so one must be on its way. */
	if (!pacer_allows_background(pacer, now))
		return unpinged >= WINDOW_LEAST || (unpinged && pacer->pinged == pacer->confirmed);
	return unpinged >= PING_EVERY;
}

struct ping pacer_ping(struct pacer *pacer, int64_t now)
{
	pacer->pinged = pacer->sent;
	return (struct ping){.time = now, .sent = pacer->sent, .confirmed = pacer->confirmed};
}

static void note_round_trip(struct pacer *pacer, int64_t round_trip, int64_t now)
{
	if (!pacer->least[0] || now - pacer->least_since > PERIOD) {
		pacer->least[1] = pacer->least[0] ?: round_trip;
		pacer->least[0] = round_trip;
		pacer->least_since = now;
	}
	pacer->least[0] = MIN(pacer->least[0], round_trip);
}

bool pacer_pong(struct pacer *pacer, const struct ping *pong, int64_t now)
{
	if (pong->time < 0 || pong->time > now || pong->sent > pacer->pinged ||
	    pong->sent < pacer->confirmed || pong->confirmed > pong->sent)
		return false;
	int64_t round_trip = MAX(now - pong->time, 1);
	note_round_trip(pacer, round_trip, now);
	pacer->confirmed = pong->sent;

	/* So little in flight says nothing of what the path can carry. */
	uint64_t carried = pong->sent - pong->confirmed;
	if (carried < WINDOW_LEAST / 2)
		return true;
	double rate = (double)carried / (double)MAX(round_trip, MILLISECOND / 10);
	int64_t allowed = least_round_trip(pacer) + least_round_trip(pacer) / 4 + JITTER;
	uint64_t fitting = MAX((uint64_t)(rate * (double)allowed), WINDOW_LEAST);
	if (round_trip > allowed || (pacer->window && fitting > pacer->window))
		pacer->window = fitting;
	pacer->rate = (3 * pacer->rate + (uint64_t)(rate * SECOND)) / 4;
	return true;
}

int pacer_kernel_queue(const struct pacer *pacer)
{
	int bytes = KERNEL_QUEUE_LEAST;
	while (bytes < KERNEL_QUEUE_MOST && (uint64_t)bytes < pacer->rate / (SECOND / WAKE_UP))
		bytes *= 2;
	return bytes;
}
