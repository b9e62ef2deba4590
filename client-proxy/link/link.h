/*
 * The client's connection to the pump: dials, greets, dials again, and pairs replies with requests.
 * Like every module of a running mount, it belongs to the loop's thread.
 */
#pragma once

#include "client-proxy/link/monitor.h"
#include "client-proxy/link/source.h"
#include "common/base/db.h"
#include "common/proto/protocol.h"

struct link;

/*
 * Starts dialling once the loop runs. The cursor of the news is kept in `db`. Unless this machine was
 * `paired` before, link_may_return holds until the first attempt has its verdict.
 */
struct link *link_new(struct loop *loop, struct db *db, const struct source *source,
		      const struct identity *identity, bool paired);
void link_free(struct link *link);

/* Hangs up and stays down until it is called with false, which dials at once. */
void link_set_offline(struct link *link, bool offline);

/* Gives up on this connection, and dials again. Not from inside a handler or a reply. */
void link_drop(struct link *link, const char *reason);

/* Dials now, rather than at the next retry. */
void link_hurry(struct link *link);

/* True for the moment after a loss, or after link_hurry, in which it is worth waiting for the link. */
bool link_may_return(const struct link *link);

/* Calls `call` once the link is up or link_may_return has ended. Only while link_may_return. */
void link_await(struct link *link, task_fn call, void *context);

/* True if the last attempt failed in a way that waiting will not cure. */
bool link_is_rejected(const struct link *link);

/* What the pump said when the link last came up. */
struct welcome {
	bool read_only, resumed;
	uint64_t spooled_change, spooled_bytes;
	uint64_t features;
};
const struct welcome *link_welcome(const struct link *link);
bool link_has_feature(const struct link *link, uint64_t feature); /* one that both sides have */

/* For the one module that sends changes. */
struct link_sender {
	void (*put_held)(void *context, GByteArray *hello); /* appends the ids of held files */
	task_fn drained;
	void *context;
};
void link_set_sender(struct link *link, const struct link_sender *sender);
size_t link_queued(const struct link *link, enum lane lane);
void link_set_log_first(struct link *link, bool first);

/* True from the pump's CAUGHT_UP until the link is lost. While it is false, nothing may be sent. */
bool link_is_up(const struct link *link);

/* Why the link is down, for people; "" while it is up. */
const char *link_trouble(const struct link *link);

/* Calls `changed` whenever link_is_up changes: going down, after every request has been failed. */
typedef void (*link_fn)(void *context, bool up);
void link_watch(struct link *link, link_fn changed, void *context);
void link_unwatch(struct link *link, const void *context); /* also undoes link_await */

/* Hands every untagged message of `type` to `handler`. A fault left in `body` drops the link. */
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

/* Round trips to the pump. */
const struct monitor *link_latency(struct link *link);

/* The name by which the pump knows this machine. */
const char *link_device(const struct link *link);
