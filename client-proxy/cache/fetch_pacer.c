#include "client-proxy/cache/fetch_pacer.h"

#include "common/base/clock.h"
#include "common/base/units.h"
#include "common/proto/protocol.h"

#define WINDOW_MIN (8 * KIB)
#define WINDOW_FIRST (32 * KIB)
#define WINDOW_MAX (2 * MIB)
#define REQUEST_MIN (4 * KIB)	 /* what a small request counts as, for the work that it causes */
#define LATE (4 * MILLISECOND)	 /* this much slower than the quickest shows a queue */
#define CREDIT (2 * MILLISECOND) /* how far sending may catch up after a late timer */

#define PIECE_TIME (3 * MILLISECOND)
enum { REQUESTS_MAX = READS_IN_FLIGHT_MAX / 4, LATE_REPLIES_MIN = 10 };

static uint64_t weight(size_t size)
{
	return MAX(size, REQUEST_MIN);
}

static uint64_t window(const struct fetch_pacer *pacer)
{
	return pacer->window ? pacer->window : WINDOW_FIRST;
}

size_t fetch_pacer_piece(const struct fetch_pacer *pacer, int64_t round_trip)
{
	size_t size = CHUNK_SIZE;
	while (size > REQUEST_MIN && (int64_t)size * round_trip > (int64_t)window(pacer) * PIECE_TIME)
		size /= 2;
	return size;
}

int64_t fetch_pacer_wait(struct fetch_pacer *pacer, size_t size, int64_t now)
{
	bool is_full = pacer->requests == REQUESTS_MAX ||
		       (pacer->requests && pacer->in_flight + weight(size) / 2 > window(pacer));
	int64_t wait = is_full ? FETCH_AFTER_REPLY : MAX(pacer->next_send - now, 0);
	pacer->was_limiting |= wait > 0;
	return wait;
}

void fetch_pacer_sent(struct fetch_pacer *pacer, size_t size, int64_t round_trip, int64_t now)
{
	pacer->in_flight += weight(size);
	pacer->requests++;
	pacer->next_send = MAX(pacer->next_send, now - CREDIT) +
			   round_trip * (int64_t)weight(size) / (int64_t)window(pacer);
}

/* A queue makes every reply late. Wi-Fi and a busy processor delay only some. */
static bool sees_queue(const struct fetch_pacer *pacer)
{
	return pacer->late_in_a_row >= MAX(LATE_REPLIES_MIN, pacer->replies * 3 / 4);
}

static void end_round(struct fetch_pacer *pacer, int64_t now)
{
	uint64_t size = window(pacer);
	if (sees_queue(pacer)) {
		pacer->cautious_from = size * 3 / 4;
		size = size * 2 / 3;
		pacer->late_in_a_row = 0;
	} else if (pacer->was_limiting && !pacer->late_in_a_row) {
		size += size / (!pacer->cautious_from || size < pacer->cautious_from ? 20 : 64);
	}
	pacer->window = CLAMP(size, WINDOW_MIN, WINDOW_MAX);
	pacer->round_start = now;
	pacer->replies = 0;
	pacer->was_limiting = false;
}

void fetch_pacer_ended(struct fetch_pacer *pacer, size_t size, bool is_sample, int64_t sent_at, int64_t now)
{
	pacer->requests--;
	pacer->in_flight -= weight(size);
	if (!is_sample)
		return;
	int64_t took = MAX(now - sent_at, 1);
	/* The route may have got longer. At the smallest window, no queue is of our making. */
	bool is_outdated = window(pacer) == WINDOW_MIN && now - pacer->quickest_at > MINUTE;
	if (!pacer->quickest || took < pacer->quickest || is_outdated) {
		pacer->quickest = took;
		pacer->quickest_at = now;
	}
	pacer->replies++;
	pacer->late_in_a_row = took > pacer->quickest + LATE ? pacer->late_in_a_row + 1 : 0;
	if (sent_at >= pacer->round_start)
		end_round(pacer, now);
}

void fetch_pacer_reset(struct fetch_pacer *pacer)
{
	*pacer = (struct fetch_pacer){.in_flight = pacer->in_flight, .requests = pacer->requests};
}
