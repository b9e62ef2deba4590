/*
 * Decides how much background traffic may be in flight: little while somebody waits on the same link.
 *
 * Pongs confirm what has arrived and how long it took. The window is what the path carries in a round
 * trip and a quarter: enough to fill the link, and too little to fill a router's queue. Starts zeroed.
 */
#pragma once

#include "common/tunnel/frames.h"

struct pacer {
	uint64_t sent, pinged, confirmed; /* message bytes so far: in all, before the last ping, and pong */
	uint64_t background_end;	  /* `sent` after the last background frame */
	uint64_t window;		  /* 0 until a queue has been seen */
	uint64_t rate;			  /* bytes a second */
	int64_t min[2], min_since;	  /* the shortest round trips of this period and the last */
	int64_t latest;			  /* round trip, queues included */
	int64_t contended_until;
};

void pacer_sent(struct pacer *pacer, size_t bytes, bool background);

/* Notes urgent traffic. Background traffic is held to the window only once it has delayed some. */
void pacer_urgent(struct pacer *pacer, int64_t now);

/* The most that the next background frame may carry; 0 if it must wait. */
size_t pacer_room(const struct pacer *pacer, int64_t now);

/* Whether a ping should follow what has been sent, and that ping. */
bool pacer_wants_ping(const struct pacer *pacer, int64_t now);
struct ping pacer_ping(struct pacer *pacer, int64_t now);

/* Returns false for a pong that answers no possible ping. */
bool pacer_pong(struct pacer *pacer, const struct ping *pong, int64_t now);

/* How many unsent bytes the kernel should hold: enough to ride out a late wake-up. A power of two. */
int pacer_kernel_queue(const struct pacer *pacer);
