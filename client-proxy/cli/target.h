/* Which mount a command is meant for, and what its PATH operands mean there. */
#pragma once

#include "client-proxy/cli/commands.h"

struct cli_target {
	GPtrArray *mounts;
	const struct mounted *mounted;
	bool named; /* with -C */
};

#define auto_target __attribute__((cleanup(target_clear))) struct cli_target
void target_clear(struct cli_target *target);

/* Takes `mounts`. Returns 0, or an error with *why: -ENODEV if this user has no mount at all. */
int target_choose(GPtrArray *mounts, const char *mountpoint, struct cli_target *target, char **why);

/* The same among this machine's mounts; it prints the reason for a failure. */
bool target_find(const struct invocation *invocation, struct cli_target *target);

/* A clean path from the mount's root, or NULL with *why. */
char *target_path(const struct cli_target *target, const char *operand, char **why);

/* Returns a new reference, or prints why there is none. */
json_t *target_status(const struct cli_target *target);
