/*
 * Sends a command to the running mount over its control socket, and blocks until it has finished. Both
 * functions return what caller_run does.
 */
#pragma once

#include "client-proxy/cli/target.h"

/* Resolves the PATH operands, reads the FILE, and sends the command. With no `output`, it is printed. */
int forward(const struct cli_target *target, const struct invocation *invocation,
	    const struct call_output *output, char **why);

/* Sends a ready-made request. Prints its output, with a progress bar on a terminal. */
int forward_request(const struct mounted *mounted, const struct request *request, char **why);
