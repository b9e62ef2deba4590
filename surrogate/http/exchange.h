/* One HTTP request and its reply, as the handlers see them. */
#pragma once

#include <microhttpd.h>

#include "common/proto/surrogate_auth.h"
#include "surrogate/http/upload.h"

enum refusal_kind {
	NOT_REFUSED,
	REFUSE_MALFORMED,
	REFUSE_TOKEN,
	REFUSE_FORGED,
	REFUSE_MISSING,
	REFUSE_METHOD,
	REFUSE_REPLAY,
	REFUSE_UNKNOWN,
	REFUSE_LENGTH,
	REFUSE_SIZE,
	REFUSE_BUSY,
	REFUSE_DISK,
	REFUSE_QUOTA,
	REFUSE_SPACE,
	REFUSAL_KINDS,
};

/* The word that starts a refusal's body, and labels its count. */
const char *refusal_word(enum refusal_kind kind);

/* For the errors of upload.h. */
enum refusal_kind refusal_for(int error);

struct traffic {
	uint64_t connections, requests, timeouts, blobs_served, blobs_missed;
	uint64_t bytes[DIRECTIONS], refusals[REFUSAL_KINDS];
};

/* What all exchanges share. */
struct service {
	struct loop *loop;
	const struct surrogate_options *options;
	struct disk *disk;
	struct registry *registry;
	struct bandwidth *bandwidth[DIRECTIONS];
	struct traffic traffic;
	size_t copied; /* bytes of blobs that are in memory on their way out */
	int64_t started;
	task_fn wake; /* given the service, has libmicrohttpd look at resumed connections soon */
};

/* Lives as long as its connection, and is cleared between requests. */
struct exchange {
	struct service *service;
	struct MHD_Connection *connection;
	struct timer watchdog;
	int64_t deadline;
	struct bandwidth_wait wait;
	bool granted; /* its turn has come, and is not used yet */
	GList link;

	const struct route *route;
	const char *rest; /* of the path, after the route's part */
	enum refusal_kind refusal;
	struct credential credential;
	struct tenant *tenant; /* held */
	GByteArray *body;
	struct stage_upload *upload;
};

/* A connection is cut when it has been idle, or its request has all but stalled, for too long. */
void exchange_open(struct exchange *exchange, struct service *service, struct MHD_Connection *connection);
void exchange_begin(struct exchange *exchange);
void exchange_end(struct exchange *exchange);
void exchange_close(struct exchange *exchange);

/* Gives the request more time for having moved these bytes. */
void exchange_progress(struct exchange *exchange, enum direction direction, size_t bytes);

/*
 * Asks the arbiter for the tenant. If it says false, the connection is suspended: return to libmicrohttpd
 * having done nothing, and it will make the same call again.
 */
bool exchange_may_move(struct exchange *exchange, enum direction direction, size_t bytes);

/* Makes libmicrohttpd see a hang-up that came together with the latest bytes, which it would miss. */
void exchange_notice_hangup(const struct exchange *exchange);

/* Ends any such wait, as must be done before the daemon stops. */
void exchange_wake(struct exchange *exchange);

const char *exchange_header(const struct exchange *exchange, const char *name);
struct origin exchange_origin(const struct exchange *exchange);

/* These queue the reply. The first takes `response`, which may be NULL for want of memory. */
enum MHD_Result exchange_send(struct exchange *exchange, unsigned status, struct MHD_Response *response,
			      const char *type, const char *caching);
enum MHD_Result exchange_reply(struct exchange *exchange, const char *type, const void *data, size_t size);
enum MHD_Result exchange_refuse(struct exchange *exchange, enum refusal_kind kind);

#define TYPE_BINARY "application/octet-stream"
#define TYPE_TEXT "text/plain; charset=utf-8"
#define CACHE_NEVER "no-store"
