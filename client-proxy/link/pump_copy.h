/* Copies our pump to a desktop that has none, or an old one: the mount's side of remote_command.h. */
#pragma once

#include "client-proxy/link/source.h"

struct pump_copy;

/*
 * Answers on `stream`, which it does not close. Without `may_send`, it only names a copy that may be there
 * already. `progress` is called whenever more has been sent.
 */
struct pump_copy *pump_copy_new(struct loop *loop, struct ssh_login *login, int stream, bool may_send,
				task_fn progress, void *context);
void pump_copy_free(struct pump_copy *copy);

/* Takes a line of the remote command, split at its first space. */
void pump_copy_hear(struct pump_copy *copy, const char *word, const char *rest);

/* Why the desktop has no pump to run, and the cure; or NULL if nothing is known to be wrong. */
const char *pump_copy_failure(const struct pump_copy *copy);
