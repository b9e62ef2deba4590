/*
 * The client's connection to the pump. It connects, does the handshake, reconnects after a loss, and
 * matches replies to requests by tag. Like every module of a running mount, it belongs to the loop's
 * thread. Nothing here waits for the network.
 */
#pragma once

#include "client-proxy/link/bandwidth.h"
#include "client-proxy/link/latency.h"
#include "client-proxy/link/source.h"
#include "common/base/db.h"
#include "common/proto/exclusions.h"
#include "common/proto/protocol.h"

struct link;

/*
 * Borrows its arguments, and starts connecting once the loop runs. `db` stores the position in the pump's
 * callback stream, so that a new connection can resume there. If this machine was not `paired` with the
 * pump before, link_may_return stays true until the first attempt ends.
 */
struct link *link_new(struct loop *loop, struct db *db, const struct source *source,
		      const struct identity *identity, bool paired);
void link_free(struct link *link);

/* With true, disconnects and stays down. With false, reconnects at once. */
void link_set_offline(struct link *link, bool offline);

/* Closes the connection and schedules a new one. Do not call it from a handler or a reply_fn. */
void link_drop(struct link *link, const char *reason);

/* Reconnects now, rather than at the next retry. */
void link_retry_now(struct link *link);

/*
 * True during a short grace period after the start, a loss or link_retry_now. Callers should then wait for
 * the link with link_await, rather than fail.
 */
bool link_may_return(const struct link *link);

/* Calls `call` once, when the link is up or the grace period ends. Use it only while link_may_return. */
void link_await(struct link *link, task_fn call, void *context);

/* True if the last attempt failed in a way that a retry will not fix, such as a refused key. */
bool link_is_rejected(const struct link *link);

/* The export's absolute paths on the desktop, as far as ssh has told them. The caller frees the list. */
char **link_export_paths(const struct link *link);

/* What the pump said when the link last came up. */
struct welcome {
	bool read_only, resumed, has_bbr;
	uint64_t spooled_change, spooled_bytes;
	uint64_t features;
};
const struct welcome *link_welcome(const struct link *link);
bool link_has_feature(const struct link *link, uint64_t feature); /* one that both sides have */

/* The export that a link with this database reached last. */
struct export_identity link_stored_export(struct db *db);

/* Until that export has been reached again, any other is rejected with `reason`. Call it before the loop
 * runs. */
void link_require_stored_export(struct link *link, const char *reason);

/* What the pump excluded when it last connected, even in an earlier mount; or NULL. Do not keep it. */
const struct exclusions *link_exclusions(const struct link *link);

/* Hooks for the write-back sender. `drained` is the tunnel's event of that name. */
struct link_sender {
	void (*put_held)(void *context, GByteArray *hello); /* appends the ids of held files */
	bool (*has_unsent)(void *context);
	task_fn drained;
	void *context;
};
void link_set_sender(struct link *link, const struct link_sender *sender);

/* `put` appends to HELLO the ids of the lock holders that the pump is to keep. */
void link_set_lock_holders(struct link *link, void (*put)(void *context, GByteArray *hello), void *context);

/* The bytes waiting to be sent on a lane. */
size_t link_queued(const struct link *link, enum lane lane);

/* See tunnel_rate. */
uint64_t link_rate(const struct link *link);

/* Applies tunnel_set_log_first to this connection and to later ones. */
void link_set_log_first(struct link *link, bool first);
bool link_is_log_first(const struct link *link);

/* True from the pump's CAUGHT_UP until the link is lost. While it is false, nothing may be sent. */
bool link_is_up(const struct link *link);

/* Why the link is down, for people; "" while it is up. */
const char *link_down_reason(const struct link *link);

/* Calls `changed` whenever link_is_up changes. On a loss, all pending requests are failed first. */
typedef void (*link_fn)(void *context, bool up);
void link_watch(struct link *link, link_fn changed, void *context);
void link_unwatch(struct link *link, const void *context); /* also undoes link_await */

/* Hands every untagged message of `type` to `handler`. If it leaves body->failed set, the link drops. */
void link_handle(struct link *link, uint8_t type, void (*handler)(void *context, struct reader *body),
		 void *context);

/*
 * Called with each reply, and returns whether more will come. If the link is lost or closed first, it
 * is called with NULL. It is never called from inside link_request.
 */
typedef bool (*reply_fn)(void *context, struct reader *body);

/* Starts a request. Append its body, and give it to link_send. On LANE_URGENT somebody is waiting. */
GByteArray *link_request(struct link *link, uint8_t type, enum lane lane, reply_fn reply, void *context);

/* Takes a message from link_request, or an untagged one from tunnel_message. */
void link_send(struct link *link, enum lane lane, GByteArray *message);

/*
 * Call when work other than prefetching uses the link. Sending on LANE_LOG counts by itself. link_idle_for is
 * the time since then, or since the link came up.
 */
void link_note_use(struct link *link);
int64_t link_idle_for(const struct link *link);

/* Sends the READ that was last started with link_request, perhaps on another connection
 * (extra_connections.h). */
void link_send_background_read(struct link *link, GByteArray *request);
unsigned link_connections(const struct link *link);

/* Recent round-trip times to the pump, taken from heartbeats. */
const struct latency *link_latency(struct link *link);

/* How fast the pump delivers files. The fetcher reports its reads to this. */
struct bandwidth_meter *link_bandwidth(struct link *link);

bool link_is_over_ssh(const struct link *link);

/* Whether this machine's end of the tunnel sends with BBR. */
bool link_has_bbr(const struct link *link);

/* The name by which the pump knows this machine. */
const char *link_device(const struct link *link);
