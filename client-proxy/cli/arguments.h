/*
 * Parses a command line into a command from commands.h, its flags and its operands. It checks the usage,
 * unless help or the version was asked for. A first operand with a colon in it implies `mount`.
 */
#pragma once

#include "client-proxy/cli/commands.h"

struct cli_arguments {
	struct invocation invocation;
	char *words; /* the command's words that were given: "", "role", "role add" */
	bool help, version;
};

/*
 * `argv` has no program name, ends in NULL, and outlives the result. Returns 0, or -EINVAL with *why;
 * either way `arguments` holds what was understood, and needs arguments_clear.
 */
int arguments_parse(char *const *argv, struct cli_arguments *arguments, char **why);
void arguments_clear(struct cli_arguments *arguments);
