#include "pump/changes/dirty.h"

#include <fcntl.h>
#include <string.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "common/files.h"
#include "pump/export.h"

enum { MANY_FILES = 16, LITTLE_DIRT_KIB = 32 * 1024 };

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

static bool share_a_local_disk(const int *fds, size_t count)
{
	struct statfs volume;
	struct stat first, other;
	if (fstatfs(fds[0], &volume) || !traits_of(volume.f_type).local || fstat(fds[0], &first))
		return false;
	for (size_t i = 1; i < count; i++)
		if (fstat(fds[i], &other) || other.st_dev != first.st_dev)
			return false;
	return true;
}

static bool little_else_is_unwritten(void)
{
	g_autofree char *memory = NULL;
	const char *line =
		g_file_get_contents("/proc/meminfo", &memory, NULL, NULL) ? strstr(memory, "\nDirty:") : NULL;
	return line && g_ascii_strtoull(line + strlen("\nDirty:"), NULL, 10) < LITTLE_DIRT_KIB;
}

/* Each fsync waits for the disk by itself, and syncfs only once; but syncfs writes everybody's data. */
static int sync_all(const int *fds, size_t count)
{
	if (count < MANY_FILES || !share_a_local_disk(fds, count) || !little_else_is_unwritten() ||
	    syncfs(fds[0]))
		return sync_files(fds, count);
	/*
	 * Before Linux 5.8 syncfs reports no errors;
	 * and it may leave its last writes in the drive's cache.
	 */
	for (size_t i = 0; i < count; i++)
		if (sync_file_range(fds[i], 0, 0, SYNC_FILE_RANGE_WAIT_AFTER) && errno != ESPIPE &&
		    errno != ENOSYS)
			return -errno;
	return sync_files(fds, 1);
}

int dirty_sync(struct dirty *dirty)
{
	int error = 0;
	if (dirty->fds) {
		error = sync_all(&g_array_index(dirty->fds, int, 0), dirty->fds->len);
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
