#include "client-proxy/control/mounts.h"

#include <limits.h>
#include <string.h>
#include <unistd.h>

#include "client-proxy/control/mount_record.h"

enum { SYMLINKS_MAX = 40 };

static void mounted_free(void *data)
{
	struct mounted *mounted = data;
	g_free(mounted->mountpoint);
	g_free(mounted->state);
	g_free(mounted->device);
	g_free(mounted->guest_socket);
	g_free(mounted);
}

/* "ID PARENT DEVICE ROOT MOUNTPOINT OPTIONS [TAG...] - TYPE SOURCE OPTIONS", with octal escapes. */
static struct mounted *parse_line(const char *line)
{
	static const char marker[] = " - fuse.stagefs ";
	const char *tail = strstr(line, marker);
	if (!tail)
		return NULL;
	g_auto(GStrv) head = g_strsplit(line, " ", 6);
	g_auto(GStrv) rest = g_strsplit(tail + strlen(marker), " ", 2);
	/* A bind mount of a subfolder has another root, and paths below it would mean something else. */
	if (g_strv_length(head) < 6 || g_strv_length(rest) < 2 || strcmp(head[3], "/") != 0)
		return NULL;
	const char *owner = strstr(rest[1], "user_id=");
	if (!owner)
		return NULL;
	struct mounted mounted = {.mountpoint = g_strcompress(head[4]),
				  .device = g_strdup(head[2]),
				  .owner = g_ascii_strtoull(owner + strlen("user_id="), NULL, 10)};
	mount_record_read(&mounted, rest[0]);
	return g_memdup2(&mounted, sizeof mounted);
}

GPtrArray *mounts_parse(const char *mountinfo)
{
	GPtrArray *mounts = g_ptr_array_new_with_free_func(mounted_free);
	g_auto(GStrv) lines = g_strsplit(mountinfo, "\n", -1);
	for (char **line = lines; *line; line++) {
		struct mounted *mounted = parse_line(*line);
		if (mounted)
			g_ptr_array_add(mounts, mounted);
	}
	return mounts;
}

GPtrArray *mounts_read(void)
{
	g_autofree char *text = NULL;
	return mounts_parse(g_file_get_contents("/proc/self/mountinfo", &text, NULL, NULL) ? text : "");
}

const char *path_below(const char *folder, const char *path)
{
	size_t length = strcmp(folder, "/") ? strlen(folder) : 0;
	if (strncmp(folder, path, length) != 0 || (path[length] && path[length] != '/'))
		return NULL;
	return path + length + (path[length] == '/');
}

const struct mounted *mounts_holding(const GPtrArray *mounts, const char *path)
{
	const struct mounted *best = NULL;
	for (guint i = 0; i < mounts->len; i++) {
		const struct mounted *mounted = mounts->pdata[i];
		if (path_below(mounted->mountpoint, path) &&
		    (!best || strlen(mounted->mountpoint) >= strlen(best->mountpoint)))
			best = mounted;
	}
	return best;
}

/* Resolves `path` relative to `done`, and leaves the result there. The root is "". */
static bool walk(const GPtrArray *mounts, GString *done, const char *path, unsigned *symlinks)
{
	g_auto(GStrv) names = g_strsplit(path, "/", -1);
	if (*path == '/')
		g_string_truncate(done, 0);
	for (char **name = names; *name; name++) {
		size_t parent = done->len;
		if (!strcmp(*name, "..")) {
			g_string_truncate(done, parent ? strrchr(done->str, '/') - done->str : 0);
		} else if (**name && strcmp(*name, ".") != 0) {
			g_string_append_printf(done, "/%s", *name);
			g_autofree char *target =
				mounts_holding(mounts, done->str) ? NULL : g_file_read_link(done->str, NULL);
			if (target && (++*symlinks > SYMLINKS_MAX ||
				       !walk(mounts, g_string_truncate(done, parent), target, symlinks)))
				return false;
		}
	}
	return true;
}

char *mounts_resolve(const GPtrArray *mounts, const char *path)
{
	/* Not g_get_current_dir, which would stat the folder. */
	char folder[PATH_MAX];
	if (*path != '/' && !getcwd(folder, sizeof folder))
		return NULL;
	g_autoptr(GString) done = g_string_new(*path == '/' || !folder[1] ? "" : folder);
	unsigned symlinks = 0;
	if (!walk(mounts, done, path, &symlinks))
		return NULL;
	return g_strdup(done->len ? done->str : "/");
}
