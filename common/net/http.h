/*
 * An HTTP client on an event loop, for talking to a peer that may be hostile. It speaks http and https
 * alone, through no proxy, follows no redirect, bounds every reply, and keeps connections warm.
 */
#pragma once

#include "common/base/loop.h"
#include "common/net/address.h"

enum {
	HTTP_HEADERS_MAX = 16 * 1024,	 /* bytes in the headers of one reply */
	HTTP_ERROR_BODY_MAX = 16 * 1024, /* and in the body of one whose status is not 200 */
};

struct http;
struct transfer;

/* It connects to no address of less reach than `least`, whatever a name stands for. */
struct http *http_new(struct loop *loop, enum reach min);

/* Every transfer must be over or cancelled. Not from inside a callback. */
void http_free(struct http *http);

/* Ends every connection, as after a change of network, when each would cost a wait to find dead. */
void http_hang_up(struct http *http);

struct http_request {
	const char *url;
	const char *const *headers; /* "Name: value", ending in NULL; may be NULL */
	GBytes *body;		    /* makes it a POST */
	size_t reply_max;
	int64_t connect_within, finish_within;
};

struct http_reply {
	/*
	 * 0 if a whole reply came, whatever its status. Otherwise -EHOSTUNREACH (no connection), -EPERM (a
	 * barred address), -ETIMEDOUT, -EMSGSIZE (past a bound) or -EPROTO, and `trouble` says more.
	 */
	int error;
	const char *trouble;
	int status;
	GBytes *body;
	int64_t wait; /* from sending the request to the reply's first byte */
};

struct http_events {
	/* Exactly once, from the loop, unless it is cancelled. The transfer and `reply` die on return. */
	void (*done)(void *context, const struct http_reply *reply);
	/*
	 * Optional: more of a 200 reply has come, and `body` is all of it so far. Called from the loop; it
	 * may cancel any transfer.
	 */
	void (*received)(void *context, const uint8_t *body, size_t size);
	/*
	 * Optional: how many of `wanted` further bytes of the body may leave now.
	 * After 0, see http_resume.
	 */
	size_t (*may_send)(void *context, size_t wanted);
};

/* Copies what it needs. The request is on its way when this returns, but no event has been called. */
struct transfer *http_start(struct http *http, const struct http_request *request,
			    const struct http_events *events, void *context);
void http_cancel(struct transfer *transfer);

/* Goes on sending after `may_send` said 0. */
void http_resume(struct transfer *transfer);

/* What the kernel knows of all the connections together. A time of 0 is unknown. */
struct http_flow {
	size_t queued;	    /* bytes given to the kernel and not yet acknowledged */
	size_t in_flight;   /* those of them that have left */
	int64_t round_trip; /* at present, on the connections with bytes in flight */
	int64_t best_round_trip;
};
struct http_flow http_flow(const struct http *http);
