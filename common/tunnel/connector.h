/*
 * Resolves a host and connects over TCP without blocking the loop. It tries the host's addresses in
 * parallel, starting each 250 ms after the last.
 */
#pragma once

#include "common/base/loop.h"

struct connector;

/*
 * Called once, from the loop, with a socket that it now owns, or with a negative errno and a reason. It
 * may free the connector.
 */
typedef void (*connected_fn)(void *context, int socket, const char *reason);

/* There is no deadline but the kernel's: free the connector to give up. */
struct connector *connector_start(struct loop *loop, const char *host, uint16_t port, connected_fn done,
				  void *context);
void connector_free(struct connector *connector);
