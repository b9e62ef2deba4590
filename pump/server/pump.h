/*
 * A running pump: it accepts connections, owns their sessions and the services that they share, and limits
 * their number. Belongs to the loop's thread.
 */
#pragma once

#include <inttypes.h>

#include "common/tunnel/identity.h"
#include "pump/server/services.h"

enum {
	DEVICES_MAX = 128,
	/*
	 * Connections that have not yet been admitted as a device. Past these limits, the oldest is closed.
	 */
	UNADMITTED_MAX = 128,
	UNADMITTED_MAX_PER_ADDRESS = 32,
};

struct pump;

/* Opens the export, starts the threads and runs crash recovery, so it blocks. Fails with *why. */
int pump_new(struct loop *loop, const struct service_settings *settings, struct pump **pump, char **why);
void pump_free(struct pump *pump); /* after it has quit the loop, or before its first session */

/* Accepts connections on `socket`, and takes ownership of it. `identity` must outlive the pump. */
void pump_listen(struct pump *pump, int socket, const struct identity *identity);

/* Takes up the paired devices' standing orders, and accepts new ones. Blocks. Call it before the loop runs.
 */
void pump_keep_standing_orders(struct pump *pump);

/* Serves one client on these descriptors, and then stops. Takes ownership of them. */
void pump_serve_streams(struct pump *pump, int in, int out);

/* Closes every connection, and quits the loop once the changes under way are durable. */
void pump_stop(struct pump *pump);

/* Ends the connections and the standing order of a device that has been revoked. */
void pump_revoke(struct pump *pump, const uint8_t *key);

/* Appends a line for each device that is connected. */
#define CONNECTED_LINE "connected %016" PRIx64 "\n"
void pump_list_connected(const struct pump *pump, GString *out);

struct export *pump_export(const struct pump *pump);
