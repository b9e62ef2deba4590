/* The pump's command line. A table of commands and a table of options drive both parsing and help. */
#pragma once

#include "common/net/endpoint.h"
#include "pump/server/services.h"

enum { PUMP_PORT = 7420 };

struct arguments {
	/* The command's handler. NULL if help or the version was printed, and nothing is left to do. */
	int (*run)(const struct arguments *arguments, char **why);
	const char *argument; /* the command's operand, or NULL */
	char *state; /* the state folder; the caller frees it and service.exclude, even after a failure */
	struct service_settings service;
	struct endpoint listen, address;
	int64_t expires;
	uint64_t supports; /* FEATURE_ flags to check for, in place of a command */
};

/* Returns 0, or -EINVAL with *why on wrong usage. The result points into `argv`. */
int arguments_parse(int argc, char **argv, struct arguments *arguments, char **why);
