/* One connection: lets the device in, and hands each message to the part that serves it. On the loop. */
#pragma once

#include "common/tunnel/identity.h"
#include "pump/server/services.h"

struct session;

struct session_owner {
	/* The session has proved which device it is. It may be refused from here. */
	void (*admitted)(void *context, struct session *session);
	/* The last word. The session is freed on return. */
	void (*gone)(void *context, struct session *session);
	void *context;
};

/* Both take their descriptors. Over streams ssh has done the admitting. */
struct session *session_accept(struct services *services, const struct session_owner *owner,
			       const struct identity *identity, int socket, const char *address);
struct session *session_over_streams(struct services *services, const struct session_owner *owner, int in,
				     int out);

/* Neither calls `gone` before it returns. */
void session_refuse(struct session *session, enum refusal refusal, const char *reason);
void session_hang_up(struct session *session);

void session_send_callbacks(struct session *session);
void session_send_volumes(struct session *session);

const char *session_address(const struct session *session);
uint64_t session_device(const struct session *session); /* 0 until it has been admitted */
bool session_is_over(const struct session *session);	/* refused or hung up, and only waiting to be gone */
bool session_is_connected(const struct session *session);
bool session_has_key(const struct session *session, const uint8_t *key);
