/*
 * Answers one session's MSG_STATFS, MSG_XATTRS, MSG_HISTORY_PUT and MSG_HISTORY_GET. A history is a device's
 * record of the files that it has used, which the pump stores for the other devices. The work runs on worker
 * threads. Call these functions on the loop's thread.
 */
#pragma once

#include "common/base/workers.h"
#include "pump/export/export.h"
#include "pump/requests/peer.h"

enum { HISTORIES_MAX = 16 }; /* sent in reply to one request: the newest */

struct small_requests;

/* Histories are read and saved on `state_worker`, which has one thread. The rest runs on `readers`. */
struct small_requests *small_requests_new(struct workers *readers, struct workers *state_worker,
					  struct export *export, struct peer *peer, uint64_t device);

/* Requests that have arrived still run, so no history is lost. */
void small_requests_free(struct small_requests *requests);

/* Returns false if the request is malformed, or too many are waiting. */
bool small_requests_submit(struct small_requests *requests, uint8_t type, uint32_t tag, struct reader *body);
