/* Saves a copy of unsent data outside the mount, before `stagefs discard` drops it. These block. */
#pragma once

#include "client-proxy/cli/target.h"

/*
 * Returns the path to save to: `given`, or if that is a folder, the last component of `path` inside it.
 * Returns NULL with *why if that path exists, or lies in the mount or its state folder.
 */
char *saving_choose_place(const struct cli_target *target, const char *given, const char *path, char **why);

struct saving;

struct saving *saving_new(const struct mounted *mounted, const char *place);
void saving_free(struct saving *saving);

/* Saves and syncs the files listed in the mount's discard plan. It overwrites nothing. Fails with *why. */
int saving_run(struct saving *saving, struct reader *nodes, char **why);

/* Removes all that saving_run made. */
void saving_undo(struct saving *saving);

/* Tells the user where the copy is, and which files in it are partial. */
void saving_report(const struct saving *saving);
