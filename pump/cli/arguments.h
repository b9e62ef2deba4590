/* The command line: one table of commands and one of options, which also give the help. */
#pragma once

#include "pump/server/services.h"

enum { PUMP_PORT = 7420 };

struct endpoint {
	char host[256]; /* without brackets; may be empty */
	uint16_t port;
};

/* HOST:PORT, [IPv6]:PORT, HOST, :PORT or PORT. Returns false if it is none of them. */
bool endpoint_parse(const char *text, struct endpoint *endpoint);

struct arguments {
	int (*run)(const struct arguments *arguments,
		   char **why); /* NULL if help or the version was printed */
	const char *argument;
	char *state; /* g_free it */
	struct service_settings service;
	struct endpoint listen, address;
	int64_t expires;
};

/* Fails with *why on wrong usage. */
int arguments_parse(int argc, char **argv, struct arguments *arguments, char **why);
