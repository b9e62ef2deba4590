#include "client-proxy/fuse/open_files.h"

#include <glib.h>
#include <string.h>

enum { FILES_READ_MAX = 512 };

struct search {
	uint64_t ino;
	int budget;
};

static char *read_proc_file(struct search *search, const char *folder, const char *name, const char *file)
{
	g_autofree char *path = g_build_filename(folder, name, file, NULL);
	char *text;
	return search->budget-- > 0 && g_file_get_contents(path, &text, NULL, NULL) ? text : NULL;
}

/* fdinfo is read without a call to the file's own file system, which may be this one. */
static bool has_closed(struct search *search, int thread)
{
	g_autofree char *folder = g_strdup_printf("/proc/%d/fdinfo", thread);
	g_autoptr(GDir) descriptors = g_dir_open(folder, 0, NULL);
	for (const char *name; descriptors && (name = g_dir_read_name(descriptors));) {
		g_autofree char *info = read_proc_file(search, folder, name, NULL);
		const char *line = info ? strstr(info, "\nino:") : NULL;
		if (!line || g_ascii_strtoull(line + strlen("\nino:"), NULL, 10) == search->ino)
			return false;
	}
	return descriptors;
}

static bool tree_has_closed(struct search *search, int thread)
{
	g_autofree char *folder = g_strdup_printf("/proc/%d/task", thread);
	g_autoptr(GDir) threads = has_closed(search, thread) ? g_dir_open(folder, 0, NULL) : NULL;
	for (const char *name; threads && (name = g_dir_read_name(threads));) {
		g_autofree char *children = read_proc_file(search, folder, name, "children");
		if (!children)
			return false;
		char *rest = children;
		for (int child; (child = (int)g_ascii_strtoll(rest, &rest, 10));)
			if (!tree_has_closed(search, child))
				return false;
	}
	return threads;
}

bool process_tree_has_closed(int thread, uint64_t ino)
{
	return tree_has_closed(&(struct search){ino, FILES_READ_MAX}, thread);
}
