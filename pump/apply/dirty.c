#include "pump/apply/dirty.h"

#include <string.h>
#include <unistd.h>

#include "common/base/files.h"

enum { MANY_FILES = 16, DIRTY_KIB_MAX = 32 * 1024 };

static void note_error(struct dirty *dirty, int error)
{
	/* A server cannot sync what somebody has just removed, and need not. */
	if (!dirty->error && error != -VOLUME_UNAVAILABLE && error != -ENOENT && error != -ESTALE)
		dirty->error = error;
}

static bool is_synced_at_once(int fd, const struct mounted_volume *volume)
{
	return !volume->local || io_watchdog(fd);
}

void dirty_add_fd(struct dirty *dirty, int fd, const struct mounted_volume *volume)
{
	/* Sync now, so that a server's failure interrupts only this change and not the whole group. */
	if (is_synced_at_once(fd, volume)) {
		note_error(dirty, io_sync(fd));
		note_error(dirty, io_close(&fd));
		return;
	}
	if (!dirty->fds) {
		dirty->fds = g_array_new(FALSE, FALSE, sizeof(int));
		dirty->ids = g_array_new(FALSE, FALSE, sizeof(uint64_t));
		dirty->device = volume->device;
	}
	dirty->scattered |= volume->device != dirty->device;
	g_array_append_val(dirty->fds, fd);
}

void dirty_add(struct dirty *dirty, int folder, const char *name, const struct inode_info *inode)
{
	const struct attr *attr = &inode->attr;
	for (guint i = dirty->ids ? dirty->ids->len : 0; i--;)
		if (g_array_index(dirty->ids, uint64_t, i) == attr->id)
			return;
	int fd = S_ISREG(attr->mode) || S_ISDIR(attr->mode) ? io_open_to_read(folder, name, 0) : -1;
	if (fd < 0)
		fd = io_open_to_read(folder, ".", O_DIRECTORY);
	if (fd < 0) {
		dirty->everything |= !io_watchdog(folder);
		return;
	}
	bool kept = !is_synced_at_once(fd, &inode->volume);
	dirty_add_fd(dirty, fd, &inode->volume);
	if (kept)
		g_array_append_val(dirty->ids, attr->id);
}

static bool little_else_is_unwritten(void)
{
	g_autofree char *memory = NULL;
	const char *line =
		g_file_get_contents("/proc/meminfo", &memory, NULL, NULL) ? strstr(memory, "\nDirty:") : NULL;
	return line && g_ascii_strtoull(line + strlen("\nDirty:"), NULL, 10) < DIRTY_KIB_MAX;
}

/* One syncfs is faster than many fsyncs, unless it also has to write much data of other programs. */
static int sync_all(const int *fds, size_t count, bool scattered)
{
	if (count < MANY_FILES || scattered || !little_else_is_unwritten() || syncfs(fds[0]))
		return sync_files(fds, count);
	/*
	 * Before Linux 5.8, syncfs reports no errors, so collect them from each file. It may also leave its
	 * last writes in the drive's cache, so finish with one fsync.
	 */
	for (size_t i = 0; i < count; i++)
		if (sync_file_range(fds[i], 0, 0, SYNC_FILE_RANGE_WAIT_AFTER) && errno != ESPIPE &&
		    errno != ENOSYS)
			return -errno;
	return sync_files(fds, 1);
}

int dirty_sync(struct dirty *dirty)
{
	if (dirty->fds) {
		int error = sync_all(&g_array_index(dirty->fds, int, 0), dirty->fds->len, dirty->scattered);
		note_error(dirty, error == -ENOSYS || error == -EOPNOTSUPP ? 0 : error);
		for (guint i = 0; i < dirty->fds->len; i++)
			note_error(dirty, io_close(&g_array_index(dirty->fds, int, i)));
		g_array_unref(dirty->fds);
		g_array_unref(dirty->ids);
	}
	if (dirty->everything)
		sync();
	int error = dirty->error;
	*dirty = (struct dirty){0};
	return error;
}
