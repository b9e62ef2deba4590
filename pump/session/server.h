/* A running pump: its services and all its sessions, and the limits on those. On the loop. */
#pragma once

#include "common/identity.h"
#include "pump/services.h"

enum {
	DEVICES_MOST = 128,
	/* Connections that have not yet shown who they are. A further one takes the place of the oldest. */
	STRANGERS_MOST = 128,
	STRANGERS_MOST_PER_ADDRESS = 32,
};

struct server;

int server_new(struct loop *loop, const struct service_settings *settings, struct server **server,
	       char **why);
void server_free(struct server *server); /* once it has made the loop quit, or before it had a session */

/* Takes the listening socket. `identity` outlives the server. */
void server_listen(struct server *server, int socket, const struct identity *identity);

/* Serves one client on these descriptors, which it takes, and then stops. */
void server_serve_streams(struct server *server, int in, int out);

/* Hangs up on everybody, and makes the loop quit when the changes in hand are durable. */
void server_stop(struct server *server);

/* Ends the connections of a device that has been revoked. */
void server_revoke(struct server *server, const uint8_t *key);

struct export *server_export(const struct server *server);
