/* One ssh process, from its start to the far shell's greeting, and to the last words that explain a failure.
 */
#pragma once

#include "common/base/loop.h"

struct ssh;

/* Both are called from the loop, and may free the ssh. */
struct ssh_events {
	/* The pump's bytes follow on `stream`, a socket that is now the callee's. */
	void (*greeted)(void *context, struct ssh *ssh, int stream);
	/* The last event. `error` is 0 only if ssh exited with status 0 and never greeted. */
	void (*ended)(void *context, struct ssh *ssh, int error, const char *reason);
};

struct ssh *ssh_start(struct loop *loop, char **command, const struct ssh_events *events, void *context);

/* Call when the stream has failed. `ended` follows, with this error unless ssh's exit tells a better one. */
void ssh_await_exit(struct ssh *ssh, int error, const char *reason);

/* Ends the process, which can take 0.1 s. No event follows. Takes NULL. */
void ssh_free(struct ssh *ssh);
