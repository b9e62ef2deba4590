#include "client-proxy/cli/exclude_option.h"

#include <errno.h>
#include <string.h>

#include "client-proxy/control/mounts.h"
#include "common/base/log.h"
#include "common/base/pattern_list.h"

struct mount_paths {
	const char *named, *real; /* the mount point, as typed and without symlinks */
	const char *export;	  /* on the desktop; NULL unless the source gives its absolute path */
};

/* The pattern that a path of this machine stands for, or NULL. */
static char *translate(const char *path, const struct mount_paths *folders)
{
	char *inside = path_from_root(path, folders->named);
	if (inside || (folders->real && (inside = path_from_root(path, folders->real))))
		return inside;
	g_autofree char *in_export =
		folders->export && folders->export[1] ? path_from_root(path, folders->export) : NULL;
	g_autofree char *in_home =
		strlen(g_get_home_dir()) > 1 ? path_from_root(path, g_get_home_dir()) : NULL;
	return in_home && !in_export ? g_strconcat("~", in_home, NULL) : NULL;
}

static void add_pattern(GPtrArray *all, const char *pattern, const struct mount_paths *folders)
{
	g_autofree char *expanded = expand_home(pattern);
	g_autofree char *meant = translate(expanded ? expanded : pattern, folders);
	if (meant && strcmp(meant, pattern) != 0) {
		g_ptr_array_add(all, pattern_quote(meant));
		/* The desktop may have the same path, so both readings hold. */
		g_ptr_array_add(all, pattern_quote(expanded ? expanded : pattern));
	} else {
		g_ptr_array_add(all, pattern_quote(pattern));
	}
	g_autofree char *doubt =
		pattern_doubt(meant ? meant : pattern, folders->export ? folders->export : folders->named);
	if (doubt)
		log_line("--exclude: %s", doubt);
}

int exclude_option_translate(char *const *values, const char *source, const char *mountpoint,
			     char ***translated, char **why)
{
	g_autoptr(GPtrArray) mounts = mounts_read();
	g_autofree char *named = g_canonicalize_filename(mountpoint, NULL),
			*real = mounts_resolve(mounts, mountpoint);
	const char *absolute = strstr(source, ":/");
	struct mount_paths folders = {named, real, absolute ? absolute + 1 : NULL};
	g_autoptr(GPtrArray) all = g_ptr_array_new_with_free_func(g_free);
	g_autoptr(GPtrArray) faults = g_ptr_array_new_with_free_func(g_free);
	for (; *values; values++) {
		g_auto(GStrv) patterns = pattern_list_parse(*values, faults);
		if (faults->len)
			return fail(why, -EINVAL, "--exclude: %s", (const char *)faults->pdata[0]);
		if (!*patterns)
			return fail(why, -EINVAL, "--exclude: '%s' holds no pattern", *values);
		for (char **pattern = patterns; *pattern; pattern++)
			add_pattern(all, *pattern, &folders);
	}
	g_ptr_array_add(all, NULL);
	*translated = (char **)g_ptr_array_free(g_steal_pointer(&all), FALSE);
	return 0;
}
