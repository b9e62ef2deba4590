/*
 * The `mount` command that a state folder remembers, for `remount`. It is a line of quoted shell words: the
 * current folder, the source, and then each flag's name and value. An invitation is left out, and is "".
 */
#pragma once

#include "client-proxy/cli/commands.h"
#include "client-proxy/mount/known_mounts.h"

/* The caller frees it. */
char *recorded_command_new(const struct invocation *invocation);

/*
 * Mounts `known` again, with `flags` (as in struct invocation) after the recorded ones. Returns the exit
 * status, and sets *why unless any error has been printed.
 */
int recorded_command_run(const struct known_mount *known, const char *mountpoint, const GPtrArray *flags,
			 char **why);
