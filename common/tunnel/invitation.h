/*
 * An invitation pairs a device with a pump. It holds the pump's address, its public key and a one-time
 * token. `stagefs-pump invite` prints it, and `stagefs mount` takes it.
 */
#pragma once

#include "common/tunnel/identity.h"

enum { TOKEN_SIZE = 16 };

struct invitation {
	char host[256]; /* a name or an address, without brackets */
	uint16_t port;
	uint8_t pump_key[PUBLIC_KEY_SIZE];
	uint8_t token[TOKEN_SIZE];
};

/* Starts with "stagefs://", and needs no quoting in a shell or in fstab. */
char *invitation_format(const struct invitation *invitation);

/*
 * Ignores the spaces, line breaks and quotes that pasting may add. Returns 0, or -EINVAL with *why. The
 * message never quotes the text, which is secret.
 */
int invitation_parse(const char *text, struct invitation *invitation, char **why);
