/* A running pump: its services and all its sessions, and the limits on those. On the loop. */
#pragma once

#include "common/tunnel/identity.h"
#include "pump/server/services.h"

enum {
	DEVICES_MAX = 128,
	/* Connections that have not yet shown who they are. A further one takes the place of the oldest. */
	UNADMITTED_MAX = 128,
	UNADMITTED_MAX_PER_ADDRESS = 32,
};

struct pump;

int pump_new(struct loop *loop, const struct service_settings *settings, struct pump **pump, char **why);
void pump_free(struct pump *pump); /* once it has made the loop quit, or before it had a session */

/* Takes the listening socket. `identity` outlives the pump. */
void pump_listen(struct pump *pump, int socket, const struct identity *identity);

/* Serves one client on these descriptors, which it takes, and then stops. */
void pump_serve_streams(struct pump *pump, int in, int out);

/* Hangs up on everybody, and makes the loop quit when the changes in hand are durable. */
void pump_stop(struct pump *pump);

/* Ends the connections of a device that has been revoked. */
void pump_revoke(struct pump *pump, const uint8_t *key);

struct export *pump_export(const struct pump *pump);
