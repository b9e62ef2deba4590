/* Sends the requests of surrogate_api.h with the HTTP client. The pump and the client both use it. */
#pragma once

#include "common/net/http.h"
#include "common/proto/surrogate_api.h"

#define CONNECT_WITHIN (2500 * MILLISECOND) /* time for a lost SYN to be sent again */

/* Sends `request` to the surrogate at `url`, and clears it. */
struct transfer *surrogate_send(struct http *http, const char *url, struct surrogate_request *request,
				int64_t finish_within, const struct http_events *events, void *context);

/* Returns 0 on success. Otherwise returns the transport's error or surrogate_status's, with *why. */
int surrogate_outcome(struct surrogate_session *session, const struct http_reply *reply, char **why);

/* Like surrogate_outcome, and also parses the terms in the reply. */
int surrogate_outcome_terms(struct surrogate_session *session, const struct http_reply *reply,
			    struct surrogate_terms *terms, char **why);

/* The same for the reply to surrogate_adopt. Returns -EOPNOTSUPP if the surrogate is too old to adopt. */
int surrogate_outcome_adoption(struct surrogate_session *session, const struct http_reply *reply,
			       bool *adopted, size_t count, struct surrogate_terms *terms, char **why);
