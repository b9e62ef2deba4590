/* Runs commands in the mount. Each returns as caller_run does. */
#pragma once

#include "client-proxy/cli/target.h"

/* Resolves the PATH operands, reads the FILE, and sends the command. With no `output`, it is printed. */
int forward(const struct cli_target *target, const struct invocation *invocation,
	    const struct call_output *output, char **why);

/* Prints the output, and on a terminal a progress bar. */
int forward_request(const struct mounted *mounted, const struct request *request, char **why);
