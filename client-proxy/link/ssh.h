/*
 * Runs one ssh process for dial.c. It passes on the remote command's lines (remote_command.h) until the pump
 * follows, and then hands over the stream. If ssh fails, its exit status and standard error become an error
 * and a message for the user.
 */
#pragma once

#include "client-proxy/link/source.h"

struct ssh;

/* All are called from the loop. The last two may free the ssh. */
struct ssh_events {
	/* A line, split at its first space. An answer goes to `stream`, which stays the ssh's. */
	void (*heard)(void *context, struct ssh *ssh, int stream, const char *word, const char *rest);
	/* The pump follows. The callee now owns `stream`, a socket that leads to the pump. */
	void (*greeted)(void *context, struct ssh *ssh, int stream);
	/* The last event. `error` is 0 only if ssh exited with status 0 and never greeted. */
	void (*ended)(void *context, struct ssh *ssh, int error, const char *reason);
};

/* Spawns `command`, an argv. A failure to start is reported through `ended`. Without `may_ask`, the user
 * is never prompted. */
struct ssh *ssh_start(struct loop *loop, char **command, struct ssh_login *login, bool may_ask,
		      const struct ssh_events *events, void *context);

/* Call when the stream has failed. `ended` follows, with this error unless ssh's exit explains more. */
void ssh_await_exit(struct ssh *ssh, int error, const char *reason);

/* Ends the process, which blocks for up to 0.1 s. No event follows. Takes NULL. */
void ssh_free(struct ssh *ssh);
