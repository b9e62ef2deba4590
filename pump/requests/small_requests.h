/* The small requests: MSG_STATFS, MSG_HISTORY_PUT and MSG_HISTORY_GET. Belongs to the loop's thread. */
#pragma once

#include "common/base/workers.h"
#include "pump/export/export.h"
#include "pump/requests/peer.h"

enum { HISTORIES_MAX = 16 }; /* sent in reply to one request: the newest */

struct small_requests;

struct small_requests *small_requests_new(struct workers *readers, struct workers *state_worker,
					  struct export *export, struct peer *peer, uint64_t device);
void small_requests_free(struct small_requests *requests); /* a history that has arrived is still saved */

/* Returns false if the request is malformed, or too many are waiting. */
bool small_requests_submit(struct small_requests *requests, uint8_t type, uint32_t tag, struct reader *body);
