#include "pump/watch/scan.h"

#include <string.h>

struct name_list {
	GStringChunk *storage;
	GPtrArray *items;
	size_t max;
};

static int compare_names(const void *a, const void *b)
{
	return strcmp(*(char *const *)a, *(char *const *)b);
}

static int add_name(void *context, const char *name)
{
	struct name_list *list = context;
	g_ptr_array_add(list->items, g_string_chunk_insert(list->storage, name));
	return list->items->len > list->max ? -E2BIG : 0;
}

static int read_names(struct tracker *tracker, int folder, const char *path, struct name_list *list)
{
	int error = io_each_name(folder, add_name, list);
	if (error)
		return error;
	/* Add the mount points of absent volumes: a desktop often removes them along with the disk. */
	volume_manager_each_absent(export_volumes(tracker_export(tracker)), path, add_name, list);
	g_ptr_array_sort(list->items, compare_names);
	return 0;
}

int scan_entry(struct tracker *tracker, const struct mounted_volume *volume, int folder, const char *name,
	       const char *path, struct inode_info *inode)
{
	struct export *export = tracker_export(tracker);
	int error = export_stat(export, *volume, folder, name, path, inode);
	const struct attr *mask = error ? NULL : tracker_masked_attr(tracker, inode->attr.id);
	if (mask)
		inode->attr = *mask;
	if (!error || error == -ENOENT || error == EXPORT_HIDDEN)
		return error ? -ENOENT : 0;
	/* A mount that is away, dead or another user's is listed with its last known attributes. */
	struct mount_point mount;
	if (!volume_manager_find_mount(export_volumes(export), path, &mount))
		return error;
	inode->attr = mount.top;
	return 0;
}

static void add_entry(struct folder_scan *scan, const char *name, const struct attr *attr)
{
	GByteArray *piece = scan->pieces->pdata[scan->pieces->len - 1];
	if (piece->len > SCAN_PIECE - 2 * (NAME_LENGTH_MAX + TARGET_LENGTH_MAX))
		g_ptr_array_add(scan->pieces, piece = g_byte_array_new());
	wire_put_string(piece, name);
	attr_put(piece, attr);
	scan->count++;
	scan->digest += entry_digest(name, attr);
	scan->unsettled |= (attr->flags & ATTR_RACY) != 0;
	if (!S_ISDIR(attr->mode)) {
		scan->newest = MAX(scan->newest, attr->ctime);
		return;
	}
	size_t size = strlen(name) + 1;
	struct subfolder *subfolder = g_malloc(sizeof *subfolder + size);
	subfolder->id = attr->id;
	memcpy(subfolder->name, name, size);
	g_ptr_array_add(scan->subfolders, subfolder);
}

int scan_folder(struct tracker *tracker, const struct mounted_volume *volume, int fd, const char *path,
		size_t max, struct folder_scan *scan)
{
	*scan = (struct folder_scan){
		.digest = DIGEST_EMPTY,
		.pieces = g_ptr_array_new_with_free_func((GDestroyNotify)g_byte_array_unref),
		.subfolders = g_ptr_array_new_with_free_func(g_free),
	};
	g_ptr_array_add(scan->pieces, g_byte_array_new());
	g_autoptr(GStringChunk) storage = g_string_chunk_new(4096);
	g_autoptr(GPtrArray) sorted = g_ptr_array_new();
	g_autoptr(GString) entry_path = g_string_new(path);
	size_t prefix = g_string_append(entry_path, *path ? "/" : "")->len;
	int error = read_names(tracker, fd, path, &(struct name_list){storage, sorted, max});
	for (guint i = 0; !error && i < sorted->len; i++) {
		const char *name = sorted->pdata[i];
		/* A name that is replaced while the folder is being read can come up twice. */
		if (i && strcmp(name, sorted->pdata[i - 1]) == 0)
			continue;
		struct inode_info inode;
		g_string_append(g_string_truncate(entry_path, prefix), name);
		error = scan_entry(tracker, volume, fd, name, entry_path->str, &inode);
		if (!error)
			add_entry(scan, name, &inode.attr);
		if (error == -ENOENT) {
			scan->hides =
				scan->hides || export_excludes(tracker_export(tracker), entry_path->str);
			error = 0;
		}
	}
	return error == -ENOENT ? -ESTALE : error;
}

void scan_clear(struct folder_scan *scan)
{
	g_clear_pointer(&scan->pieces, g_ptr_array_unref);
	g_clear_pointer(&scan->subfolders, g_ptr_array_unref);
}
