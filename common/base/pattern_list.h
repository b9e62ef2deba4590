/*
 * Reads a list of path patterns as people write it, and gives patterns for path_pattern.h. Commas separate
 * the items. So do semicolons and spaces, where they are unlikely to be part of a name; the unsplit item is
 * then kept too. Quotes, brackets around the list, braces as in *.{jpg,png}, and backslashes between folders
 * are understood too.
 */
#pragma once

#include <glib.h>

enum { PATTERNS_MAX = 10000 };

/*
 * Returns the usable patterns, for g_strfreev. Unless `faults` is NULL, it gets a message, which it then
 * owns, for each mistake in the text.
 */
char **pattern_list_parse(const char *text, GPtrArray *faults);

/* Text that pattern_list_parse reads as just this pattern. The caller frees it. */
char *pattern_quote(const char *pattern);

/*
 * Rewrites the patterns that are this machine's paths, such as ~/work/photos, to start at the absolute folder
 * `root`, and adds the other spellings of accented names (text.h). One that starts at the home folder and
 * lies outside `root` is dropped, with a message in `faults` as above.
 */
void pattern_list_anchor(char ***patterns, const char *root, GPtrArray *faults);

/* Says why an anchored pattern may not mean what was intended, or returns NULL. The caller frees it. */
char *pattern_doubt(const char *pattern, const char *root);

/* `text` with a leading ~ or $HOME expanded, or NULL if it has none. The caller frees it. */
char *expand_home(const char *text);

/*
 * The rest of the absolute `path` after `root`, with a slash in front, or NULL if it lies elsewhere. The path
 * may start at the home folder by a name that has symlinks. The caller frees it.
 */
char *path_from_root(const char *path, const char *root);
