/*
 * The sending side of a session. It keeps callbacks and replies in one order.
 *
 * It is reference counted, so that a job can finish after the connection has closed. Messages are then
 * dropped. All functions but peer_post belong to the loop's thread, and none blocks.
 */
#pragma once

#include "common/proto/protocol.h"
#include "common/tunnel/tunnel.h"
#include "pump/watch/callback_ring.h"

struct peer;

/* `refused` is called from the loop after peer_refuse, unless the peer has been closed by then. */
struct peer *peer_new(struct loop *loop, struct tunnel *tunnel, task_fn refused, void *context);
struct peer *peer_ref(struct peer *peer);
void peer_unref(struct peer *peer);

/* Detaches from the tunnel, which the caller still owns. Later messages are dropped. */
void peer_close(struct peer *peer);
bool peer_is_open(const struct peer *peer);

/* Sends MSG_REFUSAL, and nothing after it. */
void peer_refuse(struct peer *peer, enum refusal refusal, const char *reason);

/* Takes ownership of the message. On LANE_NAMES, all pending callbacks are sent first. */
void peer_send(struct peer *peer, enum lane lane, GByteArray *message);

/* The same from any thread. The job must keep its reference until a call that it posts to the loop later. */
void peer_post(struct peer *peer, enum lane lane, GByteArray *message);

/* The bytes that wait to be sent on `lane`. */
size_t peer_queued(const struct peer *peer, enum lane lane);

/* Subscribes the peer to the callbacks for `device` that follow `cursor`. */
void peer_follow(struct peer *peer, struct callback_ring *ring, uint64_t cursor, uint64_t device,
		 bool takes_hints);

/* Sends as many pending callbacks as the link has room for. */
void peer_send_callbacks(struct peer *peer);
