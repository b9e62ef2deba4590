/*
 * The HTTP server: libmicrohttpd, driven from the event loop. Requests are parsed and answered on that
 * one thread. It reads blobs only from the kernel's caches, and leaves other disk work to the registry's
 * jobs.
 */
#pragma once

#include "surrogate/store/registry.h"

struct server;

/*
 * Takes ownership of the listening `socket`. The other arguments must outlive the server, and
 * `leases` may be NULL. Returns NULL
 * if libmicrohttpd cannot start.
 */
struct server *server_start(struct loop *loop, const struct surrogate_options *options, struct disk *disk,
			    struct lease_file *leases, int socket);
void server_stop(struct server *server);
