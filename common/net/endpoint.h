/* Parses HOST:PORT. It checks the syntax only, and resolves no name. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct endpoint {
	char host[256]; /* without brackets; may be empty */
	uint16_t port;	/* may be 0 */
};

/* Takes HOST:PORT, [IPv6]:PORT, IPv6:PORT or :PORT. Returns false for anything else. */
bool endpoint_parse(const char *text, struct endpoint *endpoint);

/* Also takes a bare HOST or PORT. An IPv6 address without brackets is then a bare HOST. */
bool endpoint_parse_partial(const char *text, uint16_t default_port, struct endpoint *endpoint);
