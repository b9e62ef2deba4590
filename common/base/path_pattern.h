/* The patterns of the paths.* settings, which docs/reference/settings.md describes. Pure functions. */
#pragma once

#include <stdbool.h>

/* Returns a part for each name, where "**" stands for any number of folders. Free it with g_strfreev. */
char **path_pattern_split(const char *text);

/* Whether those parts match a path, or a folder above it. `names` is the path, split at its slashes. */
bool path_pattern_matches(char **parts, char **names);
