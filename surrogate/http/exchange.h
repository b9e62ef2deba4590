/*
 * The state of one HTTP request and its reply (an exchange), with the helpers that handlers use to
 * refuse, reply and wait for bandwidth. It also enforces timeouts. Everything runs on the loop's thread.
 */
#pragma once

#include <microhttpd.h>

#include "common/proto/surrogate_auth.h"
#include "surrogate/http/upload.h"

/* Why a request is refused. exchange.c has the HTTP status and text of each. */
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

/* The word that starts a refusal's body. It is also the refusal's label in the metrics. */
const char *refusal_word(enum refusal_kind kind);

/* Maps an error from upload.h to a refusal. */
enum refusal_kind refusal_for(int error);

/* Counters for the status page and the metrics. */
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
	size_t copied;	 /* bytes of blobs that are buffered in memory for replies */
	size_t gathered; /* the sum over all exchanges */
	int64_t started;
	task_fn wake; /* call with the service, to make libmicrohttpd run resumed connections soon */
};

/* Lives as long as its connection, and is cleared between requests. */
struct exchange {
	struct service *service;
	struct MHD_Connection *connection;
	struct timer watchdog;
	int64_t deadline;
	struct bandwidth_wait wait;
	bool granted;	/* the wait for bandwidth is over, and the bytes have not moved yet */
	bool suspended; /* for a job, or in tenant_wait */
	int64_t suspended_at;
	GList link;

	const struct route *route;
	const char *rest; /* of the path, after the route's part */
	enum refusal_kind refusal;
	struct credential credential;
	struct tenant *tenant; /* holds a reference */
	GByteArray *body;
	bool cleared; /* the request's counter is secured, and it need not wait for a recount */
	struct stage_upload *upload;
	size_t gathered; /* bytes of an upload's body that are in memory, in `body` or in its job */
	uint64_t unread; /* and those that are still to come */

	/* A handler that waits for a job sets `resume_at`, and keeps its state in `task`. */
	enum MHD_Result (*resume_at)(struct exchange *exchange);
	void *task;
	task_fn free_task;
};

/*
 * Call open and close for each connection, and begin and end for each request on it. In between, a timer
 * shuts the connection down if it stays idle, or its request stays slow, for too long.
 */
void exchange_open(struct exchange *exchange, struct service *service, struct MHD_Connection *connection);
void exchange_begin(struct exchange *exchange);
void exchange_end(struct exchange *exchange);
void exchange_close(struct exchange *exchange);

/* Counts transferred bytes, and extends the request's deadline in proportion. */
void exchange_progress(struct exchange *exchange, enum direction direction, size_t bytes);

/*
 * Asks for bandwidth on the tenant's behalf. If it returns false, the connection is suspended. Return to
 * libmicrohttpd without doing anything; it will repeat the call later.
 */
bool exchange_may_move(struct exchange *exchange, enum direction direction, size_t bytes);

/*
 * Suspends the connection until exchange_resume, which takes the exchange. Until then the exchange stays
 * valid, even if the client hangs up. libmicrohttpd then repeats its call, unless that consumed all its data.
 * Do not resume it from within that call.
 */
void exchange_suspend(struct exchange *exchange);
void exchange_resume(void *exchange);

/* Suspends the connection for one tenant_wait. */
void exchange_wait(struct exchange *exchange);

/* Makes libmicrohttpd notice a disconnect that arrived together with the last data. It would miss that. */
void exchange_notice_hangup(const struct exchange *exchange);

/* Whether more of the request is waiting in the socket. */
bool exchange_has_input(const struct exchange *exchange);

/* Resumes the connection if it waits for bandwidth. libmicrohttpd requires that before it stops. */
void exchange_wake(struct exchange *exchange);

const char *exchange_header(const struct exchange *exchange, const char *name);
struct origin exchange_origin(const struct exchange *exchange);

/* These queue the reply. exchange_send takes ownership of `response`, which is NULL if allocation failed. */
enum MHD_Result exchange_send(struct exchange *exchange, unsigned status, struct MHD_Response *response,
			      const char *type, const char *caching);
enum MHD_Result exchange_reply(struct exchange *exchange, const char *type, const void *data, size_t size);
enum MHD_Result exchange_refuse(struct exchange *exchange, enum refusal_kind kind);

#define TYPE_BINARY "application/octet-stream"
#define TYPE_TEXT "text/plain; charset=utf-8"
#define CACHE_NEVER "no-store"
