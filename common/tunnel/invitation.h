/* The string that `stagefs-pump invite` prints and `stagefs mount` takes. */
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

/* Forgives what pasting adds. Returns 0, or -EINVAL with *why, which never repeats the text. */
int invitation_parse(const char *text, struct invitation *invitation, char **why);
