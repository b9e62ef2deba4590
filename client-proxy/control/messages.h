/*
 * The protocol between the command line and a mount. A connection carries one request and its replies. Each
 * is a frame: a 32-bit length, and a body in wire.h's encoding.
 */
#pragma once

#include <sys/socket.h>
#include <sys/un.h>

#include "common/base/wire.h"

#define CONTROL_SOCKET "control"

enum {
	CONTROL_VERSION = 1,
	INPUT_MAX = 16 * 1024 * 1024,
	REQUEST_MAX = INPUT_MAX + 4 * 1024 * 1024,
	CONTROL_HEARTBEAT_SECONDS = 5,
};

enum reply_kind {
	REPLY_PRINT = 1, /* string */
	REPLY_WARN,	 /* string */
	REPLY_PROGRESS,	 /* string label, u64 done, u64 total */
	REPLY_HEARTBEAT, /* nothing: the mount is alive, and still at work */
	REPLY_DONE,	 /* nothing */
	REPLY_FAILED,	 /* string */
	REPLY_DATA,	 /* bytes to the end of the frame, for the command line itself */
};

/* Owns nothing. Lists end in NULL, and a NULL list is empty. */
struct request {
	const char *name;
	const char **options; /* name, value, name, value... */
	const char **operands;
	const uint8_t *input;
	size_t input_size;
};

/* Returns a frame's body. */
GByteArray *request_encode(const struct request *request);

/* Points `request` into `body`; g_free its two lists. Returns 0, -EPROTONOSUPPORT or -EBADMSG. */
int request_decode(const uint8_t *body, size_t size, struct request *request);

/*
 * Points `body` at the first frame in `buffer`. Returns the frame's size with its length field, 0 if it is
 * incomplete, or -EMSGSIZE.
 */
ssize_t frame_take(const GByteArray *buffer, size_t max, struct reader *body);

/* The address of the socket in the open `folder`. It goes through /proc/self/fd, so a long path fits. */
struct sockaddr_un control_address(int folder);

/* Whether the other end runs as `user`. `pid` may be NULL. */
bool peer_is_user(int socket, uid_t user, pid_t *pid);
