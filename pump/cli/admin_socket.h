/* The socket in the state folder through which `metrics` and `revoke` reach a running `serve`. */
#pragma once

#include "pump/server/pump.h"

/* A request is one packet: u8 version, u8 enum control_request, and a key if it revokes. So is its reply. */
enum control_request { CONTROL_METRICS = 1, CONTROL_REVOKE };

struct pump_control;

/* `state` is the open state folder, whose lock the caller holds. */
int pump_control_new(struct loop *loop, int state, struct pump *pump, struct pump_control **control,
		     char **why);
void pump_control_free(struct pump_control *control);

/* Blocks. Fails with -ECONNREFUSED if no pump is running. `key` may be NULL. */
int pump_control_call(const char *state, enum control_request request, const uint8_t *key, char **reply);
