/*
 * A non-blocking HTTP client (libcurl) on an event loop, for servers that may be hostile. It speaks only
 * http and https, uses no proxy, follows no redirect, and limits the size of every reply. It keeps
 * connections open for reuse. Use it only on the loop's thread.
 */
#pragma once

#include "common/base/loop.h"
#include "common/net/address.h"

enum {
	HTTP_HEADERS_MAX = 16 * 1024,	 /* bytes in the headers of one reply */
	HTTP_ERROR_BODY_MAX = 16 * 1024, /* bytes in the body of a reply that is not a success */
};

struct http;
struct transfer;

/*
 * The client refuses to connect to an address whose reach is below `min`. It checks after resolving
 * names.
 */
struct http *http_new(struct loop *loop, enum reach min);

/* Every transfer must be over or cancelled. Not from inside a callback. */
void http_free(struct http *http);

/* Closes every connection. Call it after a change of network, when each would otherwise have to time out. */
void http_close_connections(struct http *http);

struct http_request {
	const char *url;
	const char *const *headers; /* "Name: value", ending in NULL; may be NULL */
	GBytes *body;		    /* makes it a POST */
	const char *method;	    /* optional, instead of GET or POST */
	size_t reply_max;
	/*
	 * Asks for the `reply_max` bytes at `offset`. The reply has status 200 and no other bytes, even from
	 * a server that ignores Range. It has fewer if the resource ends sooner.
	 */
	bool is_ranged;
	uint64_t offset;
	int64_t connect_within, finish_within;
};

struct http_reply {
	/*
	 * 0 if a complete reply came, whatever its status. Otherwise -EHOSTUNREACH (no connection), -EPERM
	 * (a forbidden address), -ETIMEDOUT, -EMSGSIZE (over a limit) or -EPROTO, with a message in
	 * `trouble`.
	 */
	int error;
	const char *trouble;
	int status;
	GBytes *body;
	int64_t wait;	     /* from sending the request to the reply's first byte */
	const char *headers; /* for http_header */
};

/* Returns the value of a reply's header, or NULL; g_free it. */
char *http_header(const struct http_reply *reply, const char *name);

struct http_events {
	/* Called once, from the loop, unless cancelled. The transfer and `reply` are freed on return. */
	void (*done)(void *context, const struct http_reply *reply);
	/*
	 * Optional: more of a 200 reply has come, and `body` is all of it so far. Called from the loop; it
	 * may cancel any transfer.
	 */
	void (*received)(void *context, const uint8_t *body, size_t size);
	/*
	 * Optional, for pacing an upload: returns how many of the next `wanted` bytes may be sent now.
	 * Returning 0 pauses the transfer until http_resume.
	 */
	size_t (*may_send)(void *context, size_t wanted);
	/* Optional: bytes of the two bodies that have just crossed the network. It may only count them. */
	void (*moved)(void *context, size_t sent, size_t received);
};

/* Starts a request, and copies what it needs from the arguments. No event is called before it returns. */
struct transfer *http_start(struct http *http, const struct http_request *request,
			    const struct http_events *events, void *context);
void http_cancel(struct transfer *transfer);

/* Goes on sending after `may_send` said 0. */
void http_resume(struct transfer *transfer);

/* The kernel's TCP statistics over all connections. A time of 0 means unknown. */
struct http_flow {
	size_t queued;	    /* bytes given to the kernel and not yet acknowledged */
	size_t in_flight;   /* the part of `queued` that has been sent */
	int64_t round_trip; /* at present, on the connections with bytes in flight */
	int64_t best_round_trip;
};
struct http_flow http_flow(const struct http *http);
