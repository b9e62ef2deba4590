/* Uploads the sealed blobs that the pump cannot bring to one surrogate itself. */
#pragma once

#include "client-proxy/link/link.h"
#include "client-proxy/surrogates/surrogate.h"
#include "common/proto/staging_protocol.h"

struct relay;

struct relay *relay_new(struct link *link, struct surrogate *surrogate);

/* Cancels the uploads under way, and does not answer for them. */
void relay_reset(struct relay *relay);
void relay_free(struct relay *relay);

/* Uploads the batch, and tells the pump how that went. */
void relay_take(struct relay *relay, const struct relayed_batch *batch);

/* Tells the pump that a batch has no surrogate to go to. */
void relay_refuse(struct link *link, const struct relayed_batch *batch);
