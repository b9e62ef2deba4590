/* The small requests: MSG_STATFS, MSG_HISTORY_PUT and MSG_HISTORY_GET. Belongs to the loop's thread. */
#pragma once

#include "pump/requests/peer.h"
#include "pump/server/services.h"

enum { HISTORIES_MOST = 16 }; /* sent in reply to one request: the newest */

struct errands;

struct errands *errands_new(struct services *services, struct peer *peer, uint64_t device);
void errands_free(struct errands *errands); /* a history that has arrived is still saved */

/* Returns false if the request is malformed, or too many are waiting. */
bool errands_ask(struct errands *errands, uint8_t type, uint32_t tag, struct reader *body);
