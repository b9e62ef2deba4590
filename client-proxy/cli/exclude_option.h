/* Prepares the values of --exclude for the pump of an ssh mount. */
#pragma once

/*
 * Translates this machine's paths, which the shell makes of ~/.ssh or ~/desk/.ssh, into patterns that mean
 * the same to the pump, and logs any doubts. `source` and `mountpoint` are as typed. Returns 0 and a list for
 * g_strfreev, or -EINVAL with *why.
 */
int exclude_option_translate(char *const *values, const char *source, const char *mountpoint,
			     char ***translated, char **why);
