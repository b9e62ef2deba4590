/*
 * Uploads or adopts blobs at one surrogate on the pump's behalf, when the pump cannot reach it.
 *
 * The pump sends a sealed batch in MSG_RELAY or part of a pack in MSG_RELAY_PIECE, and we answer with
 * MSG_RELAYED. Runs on the event loop.
 */
#pragma once

#include "client-proxy/link/link.h"
#include "client-proxy/surrogates/surrogate.h"
#include "common/proto/staging_protocol.h"

struct relay;

struct relay *relay_new(struct link *link, struct surrogate *surrogate);

/* Cancels the uploads in flight without answering the pump. Call it when the link goes up or down. */
void relay_reset(struct relay *relay);
void relay_free(struct relay *relay);

/*
 * Starts to upload the batch, and later tells the pump the result. Refuses it if the surrogate is not active
 * or too many uploads are in flight.
 */
void relay_take(struct relay *relay, const struct relayed_batch *batch);

/* The same for a piece of a pack. The pack is uploaded when its last piece has come. */
void relay_take_piece(struct relay *relay, const struct relayed_piece *piece);

/* Tells the pump that a batch or a piece cannot be uploaded. */
void relay_refuse(struct link *link, uint64_t tag);
