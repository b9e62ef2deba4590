/*
 * The sending side of a session. It keeps news and replies in one order, and outlives the connection for
 * as long as a job holds a reference, dropping what is sent. All but peer_post belongs to the loop's thread.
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

/* Lets go of the tunnel. */
void peer_close(struct peer *peer);
bool peer_is_open(const struct peer *peer);

/* Sends MSG_REFUSAL, and nothing after it. */
void peer_refuse(struct peer *peer, enum refusal refusal, const char *reason);

/* Takes the message. On LANE_NAMES, all news so far goes first. */
void peer_send(struct peer *peer, enum lane lane, GByteArray *message);

/* The same from any thread, for a job whose reference is dropped by a later posted call. */
void peer_post(struct peer *peer, enum lane lane, GByteArray *message);

size_t peer_queued(const struct peer *peer, enum lane lane);

/* From now on the peer gets the news after `cursor`. */
void peer_follow(struct peer *peer, struct callback_ring *ring, uint64_t cursor, uint64_t device);

/* Sends as much news as the link has room for. */
void peer_send_callbacks(struct peer *peer);
