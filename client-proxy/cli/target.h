/*
 * Chooses the mount that a command goes to, and turns its PATH operands into paths from that mount's
 * root.
 */
#pragma once

#include "client-proxy/cli/commands.h"

struct cli_target {
	GPtrArray *mounts;
	const struct mounted *mounted;
	bool named; /* with -C */
};

#define auto_target __attribute__((cleanup(target_clear))) struct cli_target
void target_clear(struct cli_target *target);

/*
 * Chooses `mountpoint`, or if that is NULL the mount that holds the current folder, or the only one.
 * Takes ownership of `mounts`. Returns 0, or an error with *why: -ENODEV if this user has no mount.
 */
int target_choose(GPtrArray *mounts, const char *mountpoint, struct cli_target *target, char **why);

/*
 * Like target_choose, among this machine's mounts. Without -C, a PATH operand that lies in a mount chooses
 * that one. On failure it prints the reason and returns false.
 */
bool target_find(const struct invocation *invocation, struct cli_target *target);

/* A clean path from the mount's root, or NULL with *why. */
char *target_path(const struct cli_target *target, const char *operand, char **why);

/* A new list of the unsent work in mounts that are not running, as it relates to `mounted` (or NULL). */
json_t *target_stranded(const struct mounted *mounted);

/* Like caller_status, and adds that list as "stranded". */
json_t *target_ask_status(const struct mounted *mounted, char **why);

/* The same, but prints the error. */
json_t *target_status(const struct cli_target *target);
