/*
 * The Unix socket, named `control` in the state folder, through which `metrics`, `revoke` and `status`
 * reach a running `serve`. The server side belongs to the loop's thread.
 */
#pragma once

#include "pump/server/pump.h"

/*
 * A request is one packet: u8 version, u8 enum admin_command, and the key to revoke. The reply is one packet
 * of text.
 */
enum admin_command { ADMIN_METRICS = 1, ADMIN_REVOKE, ADMIN_CONNECTED };

struct admin_socket;

/* Starts listening. `state` is the open state folder, whose lock the caller holds. */
int admin_socket_new(struct loop *loop, int state, struct pump *pump, struct admin_socket **admin,
		     char **why);
void admin_socket_free(struct admin_socket *admin);

/*
 * The client side. Blocks, and fails with -ECONNREFUSED if no pump is running. `key` may be NULL. The caller
 * frees *reply.
 */
int admin_socket_call(const char *state, enum admin_command request, const uint8_t *key, char **reply);
