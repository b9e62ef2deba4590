/*
 * Parses the flags and -o lists of `stagefs mount`, and sorts them into settings, FUSE options and ssh
 * options.
 */
#pragma once

#include "client-proxy/cli/commands.h"
#include "client-proxy/fuse/appearance.h"
#include "client-proxy/link/source.h"

/* The arrays own their strings, and end in NULL. */
struct mount_options {
	char *state; /* as given, or NULL */
	GPtrArray *surrogates, *settings, *fuse, *ssh, *exclude;
	char *ssh_command, *pump_command, *port;
	char *ssh_config, *pump_dir, *fsname;
	uint32_t uid, gid;
	struct appearance appearance;
	bool foreground, debug, verbose, password_stdin, no_pump_copy;
	bool from_helper; /* "dev" or "nodev" was given, as mount.fuse3 always does */
};

/* Returns 0, or -EINVAL with *why. Either way `options` needs mount_options_clear. */
int mount_options_parse(const struct invocation *invocation, struct mount_options *options, char **why);
void mount_options_clear(struct mount_options *options);
