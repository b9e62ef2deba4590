#include "pump/export/excluded.h"

#include <linux/fs.h>
#include <string.h>
#include <sys/ioctl.h>

#include "common/base/log.h"
#include "common/base/pattern_list.h"
#include "pump/volumes/inode.h"

static int add_value(GStrvBuilder *all, const char *value, const char *named, const char *root, char **why)
{
	g_autoptr(GPtrArray) faults = g_ptr_array_new_with_free_func(g_free);
	g_auto(GStrv) patterns = pattern_list_parse(value, faults);
	if (!*patterns && !faults->len)
		return fail(why, -EINVAL, "'%s' holds no pattern", value);
	for (char **pattern = patterns; *pattern; pattern++) {
		g_autofree char *expanded = expand_home(*pattern);
		g_autofree char *inside = path_from_root(expanded ? expanded : *pattern, named);
		/* The user may reach the export through a symlink. */
		if (inside && strcmp(named, root) != 0) {
			g_free(*pattern);
			*pattern = g_build_filename(root, inside, NULL);
		}
	}
	pattern_list_anchor(&patterns, root, faults);
	if (faults->len)
		return fail(why, -EINVAL, "%s", (const char *)faults->pdata[0]);
	for (char **pattern = patterns; *pattern; pattern++) {
		if (!(*pattern)[strspn(*pattern, "./")])
			return fail(why, -EINVAL, "'%s' would exclude the whole export", value);
		if (strlen(*pattern) > EXCLUSION_LENGTH_MAX)
			return fail(why, -EINVAL, "a pattern is longer than %d bytes", EXCLUSION_LENGTH_MAX);
		g_autofree char *doubt = pattern_doubt(*pattern, root);
		if (doubt)
			log_line("--exclude: %s", doubt);
		g_strv_builder_add(all, *pattern);
	}
	return 0;
}

int excluded_compile(char *const *values, const char *directory, const char *root,
		     struct exclusions **exclusions, char **why)
{
	g_autoptr(GStrvBuilder) all = g_strv_builder_new();
	g_autofree char *named = g_canonicalize_filename(directory, NULL), *cause = NULL;
	for (; values && *values; values++)
		if (add_value(all, *values, named, root, &cause))
			return fail(why, -EINVAL, "--exclude: %s", cause);
	g_auto(GStrv) patterns = g_strv_builder_end(all);
	if (g_strv_length(patterns) > EXCLUSIONS_MAX)
		return fail(why, -EINVAL, "--exclude: there are more than %d patterns", EXCLUSIONS_MAX);
	*exclusions = exclusions_new(patterns);
	return 0;
}

static int is_same_name(void *wanted, const char *name)
{
	return g_str_equal(wanted, name);
}

bool folder_lists(int folder, const char *name)
{
	return io_each_name(folder, is_same_name, (void *)name);
}

static bool has_casefold_flag(int folder)
{
	auto_io fd = io_open_to_read(folder, ".", O_DIRECTORY);
	int flags = 0;
	return fd < 0 || (!ioctl(fd, FS_IOC_GETFLAGS, &flags) && flags & FS_CASEFOLD_FL);
}

bool folder_ignores_case(int folder, const char *name, uint32_t volume_flags, bool is_local)
{
	if (volume_flags & VOLUME_IGNORES_CASE || (is_local && has_casefold_flag(folder)))
		return true;
	/* A read-only pump has not probed the volume, and ZFS and XFS have no flag. So try another spelling.
	 */
	g_autofree char *swapped = g_strdup(name);
	for (char *c = swapped; *c; c++)
		*c = g_ascii_isupper(*c) ? g_ascii_tolower(*c) : g_ascii_toupper(*c);
	struct statx status;
	return strcmp(swapped, name) != 0 && !io_stat(folder, name, &status) &&
	       !io_stat(folder, swapped, &status) &&
	       !(folder_lists(folder, name) && folder_lists(folder, swapped));
}

bool is_short_alias(int folder, const char *name)
{
	enum { SHORT_NAME_MAX = 12 };
	struct statx status;
	return strchr(name, '~') && strlen(name) <= SHORT_NAME_MAX && !io_stat(folder, name, &status) &&
	       !folder_lists(folder, name);
}
