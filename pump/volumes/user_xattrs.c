#include "pump/volumes/user_xattrs.h"

#include <errno.h>
#include <string.h>

#include "pump/volumes/io.h"

enum { USUAL_LIST_SIZE = 512 };

static bool is_user_name(const char *name)
{
	return g_str_has_prefix(name, XATTR_PREFIX) && name[strlen(XATTR_PREFIX)];
}

static bool has_user_name(const char *names, ssize_t size)
{
	for (ssize_t at = 0; at < size; at += (ssize_t)strlen(names + at) + 1)
		if (is_user_name(names + at))
			return true;
	return false;
}

bool user_xattrs_exist(int folder, const char *name)
{
	char few[USUAL_LIST_SIZE + 1] = "";
	ssize_t size = io_list_xattrs(folder, name, few, USUAL_LIST_SIZE);
	if (size != -ERANGE)
		return has_user_name(few, size);
	g_autofree char *all = g_malloc0(XATTR_LIST_MAX + 1);
	size = io_list_xattrs(folder, name, all, XATTR_LIST_MAX);
	return size == -E2BIG || has_user_name(all, size);
}

static int compare_names(const void *a, const void *b)
{
	return strcmp(*(char *const *)a, *(char *const *)b);
}

int user_xattrs_read(int fd, GByteArray *out)
{
	g_autofree char *names = g_malloc0(XATTR_LIST_MAX + 1);
	g_autofree uint8_t *value = g_malloc(XATTR_SIZE_MAX);
	g_autoptr(GPtrArray) sorted = g_ptr_array_new();
	ssize_t size = io_list_xattrs(fd, "", names, XATTR_LIST_MAX);
	if (size < 0)
		return size == -EOPNOTSUPP ? 0 : (int)size;
	for (char *name = names; name < names + size; name += strlen(name) + 1)
		if (is_user_name(name))
			g_ptr_array_add(sorted, name);
	g_ptr_array_sort(sorted, compare_names);
	for (guint i = 0, start = out->len; i < sorted->len; i++) {
		const char *name = sorted->pdata[i];
		size = io_get_xattr(fd, name, value, XATTR_SIZE_MAX);
		if (size == -ENODATA || (i && g_str_equal(name, sorted->pdata[i - 1])))
			continue;
		if (size < 0)
			return (int)size;
		xattr_put(out, &(struct xattr){.name = name, .value = value, .size = size});
		if (out->len - start > XATTR_LIST_BYTES_MAX)
			return -E2BIG;
	}
	return 0;
}

/* Tries every edit, and returns the first error. */
static int try_edits(int fd, struct reader edits)
{
	int first_error = 0;
	for (struct xattr edit; xattr_next(&edits, &edit);) {
		int error = edit.removed ? io_remove_xattr(fd, edit.name)
					 : io_set_xattr(fd, edit.name, edit.value, edit.size);
		if (!first_error && error != -ENODATA)
			first_error = error;
	}
	return first_error;
}

int user_xattrs_edit(int fd, struct reader edits)
{
	int error = try_edits(fd, edits);
	/* A later edit may have freed the room that an earlier one lacked. */
	return error == -ENOSPC ? try_edits(fd, edits) : error;
}
