#include "common/base/path_pattern.h"

#include <fnmatch.h>
#include <glib.h>
#include <string.h>

char **path_pattern_split(const char *text)
{
	g_autoptr(GStrvBuilder) parts = g_strv_builder_new();
	const char *slash = strchr(text, '/');
	if (!slash || !slash[strspn(slash, "/")])
		g_strv_builder_add(parts, slash == text ? "*" : "**");
	g_auto(GStrv) names = g_strsplit(text, "/", -1);
	for (char **name = names; *name; name++)
		if (**name && strcmp(*name, ".") != 0)
			g_strv_builder_add(parts, *name);
	return g_strv_builder_end(parts);
}

/* Backtracking only to the latest "**" is enough, and avoids exponential time. */
bool path_pattern_matches(char **parts, char **names)
{
	char **retry_parts = NULL, **retry_names = NULL;
	while (*parts) {
		if (!strcmp(*parts, "**")) {
			retry_parts = ++parts;
			retry_names = names;
		} else if (*names && !fnmatch(*parts, *names, 0)) {
			parts++;
			names++;
		} else if (retry_names && *retry_names) {
			parts = retry_parts;
			names = ++retry_names;
		} else {
			return false;
		}
	}
	return true;
}
