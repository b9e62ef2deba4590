#include "pump/volumes/mount_table.h"

#include <fcntl.h>
#include <string.h>
#include <sys/sysmacros.h>

#define MOUNTINFO "/proc/self/mountinfo"

enum { ID, PARENT, DEVICE, ROOT, POINT, MOUNT_OPTIONS, FIXED_FIELDS };

struct mount_line {
	struct mount_entry entry;
	uint64_t parent;
	bool hidden;
};

const char *path_within(const char *path, const char *folder)
{
	size_t length = strlen(folder);
	if (strncmp(path, folder, length) != 0)
		return NULL;
	if (!length || folder[length - 1] == '/' || !path[length])
		return path + length;
	return path[length] == '/' ? path + length + 1 : NULL;
}

static void free_line(void *context)
{
	g_autofree struct mount_line *line = context;
	g_free(line->entry.point);
	g_free(line->entry.root);
	g_free(line->entry.type);
	g_free(line->entry.source);
	g_free(line->entry.options);
}

static bool has_option(const char *options, const char *option)
{
	g_auto(GStrv) words = g_strsplit(options, ",", -1);
	return g_strv_contains((const char *const *)words, option);
}

static struct mount_line *parse_line(const char *text)
{
	g_auto(GStrv) fields = g_strsplit(text, " ", -1);
	guint count = g_strv_length(fields), dash = FIXED_FIELDS;
	while (dash < count && !g_str_equal(fields[dash], "-"))
		dash++;
	if (dash + 3 >= count)
		return NULL;
	char *minor;
	uint64_t major = g_ascii_strtoull(fields[DEVICE], &minor, 10);
	struct mount_line *line = g_new0(struct mount_line, 1);
	line->parent = g_ascii_strtoull(fields[PARENT], NULL, 10);
	line->entry = (struct mount_entry){
		.id = g_ascii_strtoull(fields[ID], NULL, 10),
		.device = makedev(major, g_ascii_strtoull(minor + (*minor == ':'), NULL, 10)),
		.point = g_strcompress(fields[POINT]),
		.root = g_strcompress(fields[ROOT]),
		.type = g_strdup(fields[dash + 1]),
		.source = g_strdup(fields[dash + 2]),
		.options = g_strdup(fields[dash + 3]),
		.read_only = has_option(fields[MOUNT_OPTIONS], "ro") || has_option(fields[dash + 3], "ro"),
	};
	return line;
}

/* The mounts above the export, at it and below it. */
static GPtrArray *read_lines(const char *export_path)
{
	GPtrArray *lines = g_ptr_array_new_with_free_func(free_line);
	g_autofree char *table = NULL;
	g_file_get_contents(MOUNTINFO, &table, NULL, NULL);
	for (char *rest = table, *text; (text = strsep(&rest, "\n"));) {
		struct mount_line *line = parse_line(text);
		if (line && (path_within(export_path, line->entry.point) ||
			     path_within(line->entry.point, export_path)))
			g_ptr_array_add(lines, line);
		else if (line)
			free_line(line);
	}
	return lines;
}

/* The next mount that a lookup of `path` enters after `above`. With NULL, the first one that it enters. */
static struct mount_line *next_on_the_way(const GPtrArray *lines, GHashTable *ids,
					  const struct mount_line *above, const char *path)
{
	struct mount_line *next = NULL;
	for (guint i = 0; i < lines->len; i++) {
		struct mount_line *line = lines->pdata[i];
		bool is_top = line->parent == line->entry.id || !g_hash_table_contains(ids, &line->parent);
		if ((above ? !is_top && line->parent == above->entry.id : is_top) &&
		    path_within(path, line->entry.point) &&
		    (!next || strlen(line->entry.point) <= strlen(next->entry.point)))
			next = line;
	}
	return next;
}

static struct mount_line *mount_holding(const GPtrArray *lines, GHashTable *ids, const char *path)
{
	struct mount_line *found = NULL, *next;
	for (guint depth = 0; depth < lines->len && (next = next_on_the_way(lines, ids, found, path));
	     depth++)
		found = next;
	return found;
}

static int by_path(const void *a, const void *b)
{
	return strcmp((*(struct mount_entry *const *)a)->path, (*(struct mount_entry *const *)b)->path);
}

static struct mount_line *unlisted_mount(void)
{
	struct mount_line *line = g_new0(struct mount_line, 1);
	line->entry = (struct mount_entry){.point = g_strdup(""),
					   .path = "",
					   .root = g_strdup(""),
					   .type = g_strdup(""),
					   .source = g_strdup(""),
					   .options = g_strdup("")};
	return line;
}

GPtrArray *mount_table_read(const char *export_path)
{
	GPtrArray *lines = read_lines(export_path);
	g_autoptr(GHashTable) ids = g_hash_table_new(g_int64_hash, g_int64_equal);
	for (guint i = 0; i < lines->len; i++)
		g_hash_table_add(ids, &((struct mount_line *)lines->pdata[i])->entry.id);
	const struct mount_line *under_export = mount_holding(lines, ids, export_path);
	for (guint i = 0; i < lines->len; i++) {
		struct mount_line *line = lines->pdata[i];
		const char *path = line == under_export ? "" : path_within(line->entry.point, export_path);
		line->entry.path = path;
		line->hidden = line != under_export &&
			       (!path || !*path || mount_holding(lines, ids, line->entry.point) != line);
	}
	if (!under_export)
		g_ptr_array_add(lines, unlisted_mount());
	for (guint i = lines->len; i--;)
		if (((struct mount_line *)lines->pdata[i])->hidden)
			g_ptr_array_remove_index_fast(lines, i);
	g_ptr_array_sort(lines, by_path);
	return lines;
}

int mount_table_open(void)
{
	return open(MOUNTINFO, O_RDONLY | O_CLOEXEC);
}

bool mount_entry_can_hang(const struct mount_entry *entry)
{
	static const char *const prefixes[] = {"fuse", "nfs",	   "cifs",   "smb",    "9p",	   "ceph",
					       "afs",  "coda",	   "lustre", "gpfs",   "gfs2",	   "ocfs2",
					       "vbox", "virtiofs", "autofs", "beegfs", "orangefs", "pvfs2"};
	for (size_t i = 0; i < G_N_ELEMENTS(prefixes); i++)
		if (g_str_has_prefix(entry->type, prefixes[i]))
			return true;
	return false;
}

/* The kernel prints the option only where it differs from the module's default. */
static bool redirects_folders(const struct mount_entry *entry)
{
	if (strstr(entry->options, "redirect_dir="))
		return has_option(entry->options, "redirect_dir=on");
	g_autofree char *setting = NULL;
	return g_file_get_contents("/sys/module/overlay/parameters/redirect_dir", &setting, NULL, NULL) &&
	       *setting == 'Y';
}

static char *layer_folders(const struct mount_entry *entry, const char *key, const char *folder)
{
	const char *inside = path_within(folder, entry->point);
	if (!g_str_equal(entry->type, "overlay") || !inside)
		return NULL;
	GString *folders = g_string_new("");
	g_auto(GStrv) options = g_strsplit(entry->options, ",", -1);
	for (char **option = options; *option; option++) {
		if (!g_str_has_prefix(*option, key) || !strchr(*option, '='))
			continue;
		g_autofree char *value = g_strcompress(strchr(*option, '=') + 1);
		for (char *rest = value, *layer; (layer = strsep(&rest, ":"));)
			if (*layer == '/')
				g_string_append_printf(folders, "%s%s%s/%s", folders->len ? ":" : "", layer,
						       entry->root, inside);
	}
	return g_string_free(folders, !folders->len);
}

char *mount_entry_upper_folder(const struct mount_entry *entry, const char *folder)
{
	return layer_folders(entry, "upperdir", folder);
}

char *mount_entry_lower_folders(const struct mount_entry *entry, const char *folder)
{
	bool matters = g_str_equal(entry->type, "overlay") && !redirects_folders(entry);
	return matters ? layer_folders(entry, "lowerdir", folder) : NULL;
}
