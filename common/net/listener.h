/* Opens the non-blocking TCP socket on which a server listens. The caller closes it. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct listener {
	int socket;
	uint16_t port;
	int family; /* AF_UNSPEC if it takes both IPv4 and IPv6 */
	bool loopback;
	char text[96]; /* HOST:PORT, as bound */
};

/* `host` is NULL for every address, and `port` 0 for any. Returns 0, or a negative errno with *why. */
int listener_open(const char *host, uint16_t port, struct listener *listener, char **why);
