/*
 * The client's connection to the pump: dials, greets, dials again, and pairs replies with requests.
 * Like every module of a running mount, it belongs to the loop's thread.
 */
#pragma once

#include "client-proxy/link/monitor.h"
#include "common/protocol.h"
#include "common/tunnel.h"

struct link;

/* True from the pump's CAUGHT_UP until the link is lost. While it is false, nothing may be sent. */
bool link_is_up(const struct link *link);

/* Why the link is down, for people; "" while it is up. */
const char *link_trouble(const struct link *link);

/* Calls `changed` whenever link_is_up changes: going down, after every request has been failed. */
void link_watch(struct link *link, void (*changed)(void *context, bool up), void *context);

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
const struct monitor *link_latency(const struct link *link);

/* The name by which the pump knows this machine. */
const char *link_device(const struct link *link);
