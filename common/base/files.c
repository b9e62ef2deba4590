#include "common/base/files.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

void close_fd(int *fd)
{
	int saved = errno;
	if (*fd >= 0)
		close(*fd);
	*fd = -1;
	errno = saved;
}

ssize_t read_at(int fd, void *into, size_t size, uint64_t offset)
{
	size_t done = 0;
	while (done < size) {
		ssize_t got = pread(fd, (char *)into + done, size - done, (off_t)(offset + done));
		if (got < 0 && errno != EINTR)
			return -errno;
		if (!got)
			break;
		done += MAX(got, 0);
	}
	return (ssize_t)done;
}

int write_at(int fd, const void *data, size_t size, uint64_t offset)
{
	for (size_t done = 0; done < size;) {
		ssize_t put = pwrite(fd, (const char *)data + done, size - done, (off_t)(offset + done));
		if (put < 0 && errno != EINTR)
			return -errno;
		done += MAX(put, 0);
	}
	return 0;
}

int punch_hole(int fd, uint64_t offset, uint64_t size)
{
	return fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, (off_t)offset, (off_t)size) ? -errno
												     : 0;
}

int save_file(const char *path, const void *data, size_t size)
{
	g_autofree char *temporary = g_strconcat(path, ".XXXXXX", NULL);
	g_autofree char *folder_path = g_path_get_dirname(path);
	auto_fd fd = mkostemp(temporary, O_CLOEXEC);
	if (fd < 0)
		return -errno;
	int error = write_at(fd, data, size, 0);
	if (!error && (fsync(fd) || rename(temporary, path)))
		error = -errno;
	if (error) {
		unlink(temporary);
		return error;
	}
	auto_fd folder = open(folder_path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	return folder < 0 || fsync(folder) ? -errno : 0;
}

int sync_files(const int *fds, size_t count)
{
	/* Start writeback on all files first, so that one journal commit serves every fsync. */
	for (size_t i = 0; count > 1 && i < count; i++)
		sync_file_range(fds[i], 0, 0, SYNC_FILE_RANGE_WRITE);
	int error = 0;
	for (size_t i = 0; i < count; i++)
		if (fsync(fds[i]) && errno != EINVAL && !error)
			error = -errno;
	return error;
}

char *boot_id(void)
{
	char *text = NULL;
	if (!g_file_get_contents("/proc/sys/kernel/random/boot_id", &text, NULL, NULL))
		return g_strdup("unknown");
	return g_strstrip(text);
}
