/* Applies --exclude to the export. All but excluded_compile are safe from any thread, and may block on the
 * disk. */
#pragma once

#include "common/proto/exclusions.h"

/*
 * Makes the set from the values of --exclude, which may be NULL. `directory` is the export as the user named
 * it, and `root` its real path. Fails with *why.
 */
int excluded_compile(char *const *values, const char *directory, const char *root,
		     struct exclusions **exclusions, char **why);

/* Whether the open `folder` has an entry of exactly this spelling. Also true if it cannot be read. */
bool folder_lists(int folder, const char *name);

/*
 * Whether the open `folder`, on a volume with these VOLUME_ flags, takes `name` in any letter case. On ext4
 * that is a property of each folder.
 */
bool folder_ignores_case(int folder, const char *name, uint32_t volume_flags, bool is_local);

/* Whether `name` leads to a file in `folder` only as the short name that FAT or SMB made up for it. */
bool is_short_alias(int folder, const char *name);
