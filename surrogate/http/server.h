/*
 * The HTTP server: libmicrohttpd, driven from the event loop. All requests are served on that one thread,
 * with no locks, so a slow disk delays every client.
 */
#pragma once

#include "surrogate/store/registry.h"

struct server;

/*
 * Takes ownership of the listening `socket`. `options` and `disk` must outlive the server. Returns NULL
 * if libmicrohttpd cannot start.
 */
struct server *server_start(struct loop *loop, const struct surrogate_options *options, struct disk *disk,
			    int socket);
void server_stop(struct server *server);
