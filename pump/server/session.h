/*
 * One client's connection. It admits the device, and then dispatches each message to the lister, the readers,
 * the applier or the stager. Belongs to the loop's thread, and never blocks.
 */
#pragma once

#include "common/tunnel/identity.h"
#include "pump/server/services.h"

struct session;

struct session_owner {
	/* The session's device has been authenticated. This function may still refuse the session. */
	void (*admitted)(void *context, struct session *session);
	/* The last call for this session, which is freed on return. */
	void (*gone)(void *context, struct session *session);
	void *context;
};

/*
 * Both take ownership of their descriptors. Over streams there is no pairing: ssh has authenticated the user.
 */
struct session *session_accept(struct services *services, const struct session_owner *owner,
			       const struct identity *identity, int socket, const char *address);
struct session *session_over_streams(struct services *services, const struct session_owner *owner, int in,
				     int out);

/* Both end the session, the first after sending MSG_REFUSAL. Neither calls `gone` before it returns. */
void session_refuse(struct session *session, enum refusal refusal, const char *reason);
void session_hang_up(struct session *session);

void session_send_callbacks(struct session *session);

/* Recovers interrupted changes whose volume is back, and then sends MSG_VOLUMES. */
void session_send_volumes(struct session *session);

const char *session_address(const struct session *session);
uint64_t session_device(const struct session *session); /* 0 until it has been admitted */
bool session_is_over(const struct session *session);	/* refused or hung up, but not yet freed */
bool session_is_extra(const struct session *session);	/* see HELLO_EXTRA */
bool session_is_connected(const struct session *session);
bool session_has_key(const struct session *session, const uint8_t *key);
