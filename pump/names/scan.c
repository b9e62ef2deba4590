#include "pump/names/scan.h"

#include <dirent.h>
#include <fcntl.h>
#include <string.h>

#include "common/files.h"

static int compare_names(const void *a, const void *b)
{
	return strcmp(*(char *const *)a, *(char *const *)b);
}

static int read_names(int folder, size_t most, GStringChunk *storage, GPtrArray *sorted)
{
	int fd = open_quietly(folder, ".", O_DIRECTORY);
	if (fd < 0)
		return fd;
	DIR *stream = fdopendir(fd);
	if (!stream) {
		close_fd(&fd);
		return -errno;
	}
	int error = 0;
	while (!error) {
		errno = 0;
		struct dirent *entry = readdir(stream);
		if (!entry) {
			error = -errno;
			break;
		}
		if (name_is_valid(entry->d_name))
			g_ptr_array_add(sorted, g_string_chunk_insert(storage, entry->d_name));
		error = sorted->len > most ? -E2BIG : 0;
	}
	closedir(stream);
	if (!error)
		g_ptr_array_sort(sorted, compare_names);
	return error;
}

int scan_entry(struct names *names, int folder, const char *name, const char *path, struct inode *inode)
{
	int error = export_stat(names_export(names), folder, name, path, inode);
	const struct attr *mask = error ? NULL : names_masked(names, inode->attr.id);
	if (mask)
		inode->attr = *mask;
	if (!error || error == -ENOENT || error == EXPORT_HIDDEN)
		return error ? -ENOENT : 0;
	/*
	 * Somebody else's FUSE mount, or a dead one,
	 * must neither vanish nor spoil the folder that holds it.
	 */
	struct statx above, status;
	int flags = AT_SYMLINK_NOFOLLOW | AT_NO_AUTOMOUNT | AT_STATX_DONT_SYNC;
	if (inode_stat(folder, ".", &above) || statx(folder, name, flags, 0, &status) ||
	    inode_device(&status) == inode_device(&above))
		return error;
	status = (struct statx){.stx_mode = S_IFDIR, .stx_nlink = 1};
	inode->attr = inode_attr(&status, inode_id(&status, &above, false, path), false);
	inode->attr.flags = ATTR_UNREADABLE;
	return 0;
}

static void add_entry(struct scan *scan, const char *name, const struct attr *attr)
{
	GByteArray *piece = scan->pieces->pdata[scan->pieces->len - 1];
	if (piece->len > SCAN_PIECE - 2 * (NAME_MOST + TARGET_MOST))
		g_ptr_array_add(scan->pieces, piece = g_byte_array_new());
	wire_put_string(piece, name);
	attr_put(piece, attr);
	scan->count++;
	scan->digest += entry_digest(name, attr);
	scan->unsettled |= (attr->flags & ATTR_UNSETTLED) != 0;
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

int scan_folder(struct names *names, int fd, const char *path, size_t most, struct scan *scan)
{
	*scan = (struct scan){
		.digest = DIGEST_EMPTY,
		.pieces = g_ptr_array_new_with_free_func((GDestroyNotify)g_byte_array_unref),
		.subfolders = g_ptr_array_new_with_free_func(g_free),
	};
	g_ptr_array_add(scan->pieces, g_byte_array_new());
	g_autoptr(GStringChunk) storage = g_string_chunk_new(4096);
	g_autoptr(GPtrArray) sorted = g_ptr_array_new();
	g_autoptr(GString) entry_path = g_string_new(path);
	size_t prefix = g_string_append(entry_path, *path ? "/" : "")->len;
	int error = read_names(fd, most, storage, sorted);
	for (guint i = 0; !error && i < sorted->len; i++) {
		const char *name = sorted->pdata[i];
		/* A name that is replaced while the folder is being read can come up twice. */
		if (i && strcmp(name, sorted->pdata[i - 1]) == 0)
			continue;
		struct inode inode;
		g_string_append(g_string_truncate(entry_path, prefix), name);
		error = scan_entry(names, fd, name, entry_path->str, &inode);
		if (!error)
			add_entry(scan, name, &inode.attr);
		if (error == -ENOENT)
			error = 0;
	}
	return error == -ENOENT ? -ESTALE : error;
}

void scan_clear(struct scan *scan)
{
	g_clear_pointer(&scan->pieces, g_ptr_array_unref);
	g_clear_pointer(&scan->subfolders, g_ptr_array_unref);
}
