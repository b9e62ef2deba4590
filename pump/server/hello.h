/*
 * The opening exchange of a session, after the tunnel's handshake: parses the client's MSG_HELLO, and sends
 * the reply from MSG_WELCOME to MSG_CAUGHT_UP. Runs on the loop's thread.
 */
#pragma once

#include "pump/server/pairing.h"
#include "pump/server/services.h"

struct hello {
	bool has_token;
	uint8_t token[TOKEN_SIZE];
	char name[DEVICE_NAME_MAX + 1]; /* sanitized */
	uint64_t epoch, cursor;
	uint64_t features; /* that both sides have */
	GArray *held;	   /* uint64_t; the caller's to free, even after a failure */
	bool is_extra;	   /* see HELLO_EXTRA */
	bool has_bbr;	   /* at the pump's end; the session sets it */
};

/* Fails with -EPROTONOSUPPORT for another version of the protocol, or with -EBADMSG. */
int hello_parse(struct reader *body, struct hello *hello);

/* Sends MSG_VOLUMES, if the client has FEATURE_VOLUMES. */
void hello_send_volumes(const struct export *export, struct peer *peer, const struct hello *hello);

/*
 * Sends MSG_WELCOME and whatever the device has missed, and subscribes the peer to callbacks. `hello->name`
 * must be the device's final name.
 */
void hello_send_welcome(const struct services *services, struct peer *peer, uint64_t device,
			const struct hello *hello, const struct resume_state *resume);
