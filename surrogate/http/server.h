/* libmicrohttpd, driven from the event loop. The whole service runs on that one thread, without locks. */
#pragma once

#include "surrogate/store/registry.h"

struct server;

/* Takes the listening `socket`. `options` and `disk` outlive it. Returns NULL if the library refuses. */
struct server *server_start(struct loop *loop, const struct surrogate_options *options, struct disk *disk,
			    int socket);
void server_stop(struct server *server);
