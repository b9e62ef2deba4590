/*
 * Paces speculative fetches, so that they build no queue in the network for a reader's miss to wait behind.
 * It does no I/O, and the caller passes in the time. A pacer starts zeroed.
 *
 * A window limits the bytes in flight, and requests are spread evenly over a round trip. As in LEDBAT, the
 * window grows while replies are nearly as quick as the quickest, and shrinks once they are late.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct fetch_pacer {
	uint64_t window, in_flight;
	unsigned requests;
	uint64_t cautious_from; /* the window grows slowly beyond this; 0 before the first late round */
	int64_t next_send;
	int64_t quickest, quickest_at; /* the shortest time that a reply has taken, and when */
	/* The window changes once in each round: when a request that was sent during it is answered. */
	int64_t round_start;
	unsigned replies;
	unsigned late_in_a_row; /* since the window last shrank */
	bool was_limiting;
};

/* The largest request that keeps the link busy for only a moment. It is at most CHUNK_SIZE. */
size_t fetch_pacer_piece(const struct fetch_pacer *pacer, int64_t round_trip);

/* How long a request for `size` bytes must wait: 0, a time, or FETCH_AFTER_REPLY. */
#define FETCH_AFTER_REPLY INT64_MAX
int64_t fetch_pacer_wait(struct fetch_pacer *pacer, size_t size, int64_t now);

/* `round_trip` is that of the source which was asked. */
void fetch_pacer_sent(struct fetch_pacer *pacer, size_t size, int64_t round_trip, int64_t now);

/* Call for each request that has ended. `is_sample` says that its time tells of the link to the pump. */
void fetch_pacer_ended(struct fetch_pacer *pacer, size_t size, bool is_sample, int64_t sent_at, int64_t now);

/* Forgets what it has learnt about the link. Call it when the route may have changed. */
void fetch_pacer_reset(struct fetch_pacer *pacer);
