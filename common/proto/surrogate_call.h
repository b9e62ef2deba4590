/* Carries the surrogate API's requests over HTTP, for the pump and the client alike. */
#pragma once

#include "common/net/http.h"
#include "common/proto/surrogate_api.h"

#define CONNECT_WITHIN (2500 * MILLISECOND) /* time for a lost SYN to be sent again */

/* Sends `request` to the surrogate at `url`, and clears it. */
struct transfer *surrogate_send(struct http *http, const char *url, struct surrogate_request *request,
				int64_t finish_within, const struct http_events *events, void *context);

/* 0, or with *why the reply's own error or that of surrogate_status. */
int surrogate_outcome(struct surrogate_session *session, const struct http_reply *reply, char **why);

/* The same for a call that is answered with terms. */
int surrogate_outcome_terms(struct surrogate_session *session, const struct http_reply *reply,
			    struct surrogate_terms *terms, char **why);
