/*
 * The command line's end of the control socket. These calls block, and fail if the mount is silent for 30
 * s.
 */
#pragma once

#include <jansson.h>

#include "client-proxy/control/messages.h"
#include "client-proxy/control/mounts.h"

/* Where a command's output goes. Any member may be NULL. */
struct call_output {
	void (*print)(void *context, const char *line);
	void (*warn)(void *context, const char *line);
	void (*progress)(void *context, const char *label, uint64_t done, uint64_t total);
	void *context;
	GByteArray *data; /* each REPLY_DATA is appended */
};

/* Returns a socket, or an error with *why: -ECONNREFUSED if no process serves it. `pid` may be NULL. */
int caller_connect(const struct mounted *mounted, pid_t *pid, char **why);

/* Runs one command to its end. Returns 0, or an error with *why: -EIO if the command itself failed. */
int caller_run(const struct mounted *mounted, const struct request *request, const struct call_output *output,
	       char **why);

/* Runs `status`. Returns a new reference to its JSON, or NULL with *why. */
json_t *caller_status(const struct mounted *mounted, char **why);
