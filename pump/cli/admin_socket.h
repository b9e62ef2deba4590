/* The socket in the state folder through which `metrics` and `revoke` reach a running `serve`. */
#pragma once

#include "pump/server/pump.h"

/* A request is one packet: u8 version, u8 enum control_request, and a key if it revokes. So is its reply. */
enum admin_command { ADMIN_METRICS = 1, ADMIN_REVOKE };

struct admin_socket;

/* `state` is the open state folder, whose lock the caller holds. */
int admin_socket_new(struct loop *loop, int state, struct pump *pump, struct admin_socket **admin,
		     char **why);
void admin_socket_free(struct admin_socket *admin);

/* Blocks. Fails with -ECONNREFUSED if no pump is running. `key` may be NULL. */
int admin_socket_call(const char *state, enum admin_command request, const uint8_t *key, char **reply);
