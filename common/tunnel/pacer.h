/*
 * Limits the background data in flight, so that urgent messages do not wait behind it in the network's
 * queues. It does no I/O, and the caller passes in the time. A pacer starts zeroed.
 *
 * Pongs say how much has arrived and how long it took. While there is urgent traffic, background data is
 * held to a window of what the path carries in 1.25 round trips. That fills the link, but not a router's
 * queue.
 */
#pragma once

#include "common/tunnel/frames.h"

struct pacer {
	uint64_t sent, pinged,
		confirmed;	   /* message bytes: in all, up to the last ping, and up to the last pong */
	uint64_t background_end;   /* `sent` after the last background frame */
	uint64_t window;	   /* 0 until a queue has been seen */
	uint64_t rate;		   /* bytes a second */
	int64_t min[2], min_since; /* the shortest round trips of this period and the last */
	int64_t latest;		   /* round trip, queues included */
	int64_t contended_until;
};

/* Call for each frame, with the message bytes in it. */
void pacer_sent(struct pacer *pacer, size_t bytes, bool background);

/* Call for each urgent message. The window applies only if background data was in flight ahead of it. */
void pacer_urgent(struct pacer *pacer, int64_t now);

/* The most that the next background frame may carry; 0 if it must wait. */
size_t pacer_room(const struct pacer *pacer, int64_t now);

/* Whether a ping should be sent now. If so, pacer_ping makes it. */
bool pacer_wants_ping(const struct pacer *pacer, int64_t now);
struct ping pacer_ping(struct pacer *pacer, int64_t now);

/* Updates the estimates. Returns false if the pong cannot be the echo of one of our pings. */
bool pacer_pong(struct pacer *pacer, const struct ping *pong, int64_t now);

/* How many unsent bytes the kernel should buffer to keep the link busy if we wake late. A power of two. */
int pacer_kernel_queue(const struct pacer *pacer);
