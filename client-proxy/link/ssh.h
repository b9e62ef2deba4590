/*
 * Runs one ssh process for dial.c. It waits for the remote shell to print SSH_GREETING (source.h), and then
 * hands over the stream. If ssh fails, its exit status and standard error become an error and a message for
 * the user.
 */
#pragma once

#include "common/base/loop.h"

struct ssh;

/* Both are called from the loop, and may free the ssh. */
struct ssh_events {
	/* The greeting has arrived. The callee now owns `stream`, a socket that leads to the pump. */
	void (*greeted)(void *context, struct ssh *ssh, int stream);
	/* The last event. `error` is 0 only if ssh exited with status 0 and never greeted. */
	void (*ended)(void *context, struct ssh *ssh, int error, const char *reason);
};

/* Spawns `command`, an argv. A failure to start is reported through `ended`. */
struct ssh *ssh_start(struct loop *loop, char **command, const struct ssh_events *events, void *context);

/* Call when the stream has failed. `ended` follows, with this error unless ssh's exit explains more. */
void ssh_await_exit(struct ssh *ssh, int error, const char *reason);

/* Ends the process, which blocks for up to 0.1 s. No event follows. Takes NULL. */
void ssh_free(struct ssh *ssh);
