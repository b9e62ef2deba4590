/*
 * The message channel between client and pump. It runs over TLS 1.3 with pinned raw keys, or over a pair
 * of streams (ssh).
 *
 * A lane is a send queue with a fixed priority, and messages keep their order within it. They travel in
 * small frames, so a message on an earlier lane overtakes even a half-sent one on a later lane.
 * Heartbeats detect a dead link within 10 s.
 *
 * Nothing here blocks. Call everything on the loop's thread, except tunnel_message and tunnel_compress.
 */
#pragma once

#include "common/base/loop.h"
#include "common/base/wire.h"
#include "common/tunnel/identity.h"

enum { MESSAGE_MAX = 4 * 1024 * 1024 }; /* bytes in a body, before compression */

enum lane {
	LANE_NAMES,  /* HELLO, and every message from the pump that carries attributes, in one order */
	LANE_URGENT, /* requests and data that a program is waiting for */
	LANE_LOG,    /* changes */
	LANE_BULK,   /* read-ahead, relayed blobs, history */
	LANES,
};

/* These are called from the loop, never from inside a tunnel_ call. Each may free the tunnel. */
struct tunnel_events {
	/* Ready for messages. `peer_key` is proven; over streams it is NULL. */
	void (*opened)(void *context, const uint8_t *peer_key);
	/* `body` is valid only during the call. */
	void (*message)(void *context, uint8_t type, uint32_t tag, struct reader *body);
	/* Some lane's queue got shorter. May be NULL. */
	void (*drained)(void *context);
	/* The last event. `error` is -EKEYREJECTED if the peer's key is not the pinned one. */
	void (*closed)(void *context, int error, const char *reason);
};

struct tunnel;

/* Resolves, connects and does the TLS handshake, with a timeout. `identity` must outlive the tunnel. */
struct tunnel *tunnel_connect(struct loop *loop, const struct identity *identity, const char *host,
			      uint16_t port, const uint8_t *pinned_key, const struct tunnel_events *events,
			      void *context);

/*
 * These two take ownership of their descriptors. tunnel_accept takes any key, and the caller decides in
 * `opened` whether to trust it. An accepted peer's first message is limited to 256 KiB. Creating any
 * tunnel makes the process ignore SIGPIPE.
 */
struct tunnel *tunnel_accept(struct loop *loop, const struct identity *identity, int socket,
			     const struct tunnel_events *events, void *context);
struct tunnel *tunnel_over_streams(struct loop *loop, int in, int out, const struct tunnel_events *events,
				   void *context);

/* Writes what the socket takes without blocking, and closes it. No event follows. */
void tunnel_free(struct tunnel *tunnel);

/* Starts a message; append its body with wire_put_. */
GByteArray *tunnel_message(uint8_t type, uint32_t tag);

/* Optional: compresses a finished message in place if that makes it smaller, and returns it. */
GByteArray *tunnel_compress(GByteArray *message);

/* Takes ownership of the message. On an idle link, it is written before this returns. */
void tunnel_send(struct tunnel *tunnel, enum lane lane, GByteArray *message);

/* Bytes that the socket has not taken yet. */
size_t tunnel_queued(const struct tunnel *tunnel, enum lane lane);

/* Whether this end of an open tunnel sends with BBR. */
bool tunnel_has_bbr(const struct tunnel *tunnel);

/* How many bytes a second have lately reached the peer; 0 until there has been enough to tell. */
uint64_t tunnel_rate(const struct tunnel *tunnel);

/*
 * Set while a request awaits its reply. The tunnel then probes a silent peer sooner, and times out
 * sooner.
 */
void tunnel_set_waiting(struct tunnel *tunnel, bool waiting);

/*
 * With `first`, LANE_LOG goes ahead of LANE_URGENT at full speed. Otherwise, while there is urgent
 * traffic, later lanes send only so much that the network's queues stay short.
 */
void tunnel_set_log_first(struct tunnel *tunnel, bool first);

/* The latest heartbeat's round trip, or 0 before the first; *count says how many there have been. */
int64_t tunnel_round_trip(const struct tunnel *tunnel, uint64_t *count);
