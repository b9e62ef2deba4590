#include "pump/changes/dirty.h"

#include <fcntl.h>
#include <unistd.h>

#include "common/files.h"
#include "pump/export.h"

void dirty_add_fd(struct dirty *dirty, int fd)
{
	if (!dirty->fds) {
		dirty->fds = g_array_new(FALSE, FALSE, sizeof(int));
		dirty->ids = g_array_new(FALSE, FALSE, sizeof(uint64_t));
	}
	g_array_append_val(dirty->fds, fd);
}

void dirty_add(struct dirty *dirty, int folder, const char *name, const struct attr *attr)
{
	for (guint i = dirty->ids ? dirty->ids->len : 0; i--;)
		if (g_array_index(dirty->ids, uint64_t, i) == attr->id)
			return;
	int fd = S_ISREG(attr->mode) || S_ISDIR(attr->mode) ? open_quietly(folder, name, 0) : -1;
	if (fd < 0)
		fd = open_quietly(folder, ".", O_DIRECTORY);
	if (fd < 0) {
		dirty->everything = true;
		return;
	}
	dirty_add_fd(dirty, fd);
	g_array_append_val(dirty->ids, attr->id);
}

int dirty_sync(struct dirty *dirty)
{
	int error = 0;
	if (dirty->fds) {
		error = sync_files(&g_array_index(dirty->fds, int, 0), dirty->fds->len);
		for (guint i = 0; i < dirty->fds->len; i++)
			close(g_array_index(dirty->fds, int, i));
		g_array_unref(dirty->fds);
		g_array_unref(dirty->ids);
	}
	if (dirty->everything)
		sync();
	*dirty = (struct dirty){0};
	return error == -ENOSYS || error == -EOPNOTSUPP ? 0 : error;
}
