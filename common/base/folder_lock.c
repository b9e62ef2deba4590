#include "common/base/folder_lock.h"

#include <errno.h>
#include <fcntl.h>
#include <stdbool.h>
#include <string.h>
#include <sys/file.h>
#include <unistd.h>

#include "common/base/files.h"
#include "common/base/log.h"

/* Never removed: a process that had it open already would then lock a file that others cannot find. */
#define LOCK_FILE ".stagefs-lock"
#define OPEN_FLAGS (O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC)

enum { HOST_MAX = 255 };

/* The byte lies past the host's name, because SMB lets nobody else read a locked range. */
static struct flock locked_range(void)
{
	return (struct flock){.l_type = F_WRLCK, .l_whence = SEEK_SET, .l_start = HOST_MAX + 1, .l_len = 1};
}

int lock_file(int fd)
{
	/* Unlike F_SETLK, this also excludes other threads, and outlasts the close of another descriptor. */
	struct flock range = locked_range();
	if (!fcntl(fd, F_OFD_SETLK, &range))
		return 0;
	return errno == EAGAIN || errno == EACCES ? -EBUSY : -errno;
}

/* Returns "" if the file names none. */
static char *read_host(int fd)
{
	char text[HOST_MAX + 1] = "";
	read_at(fd, text, HOST_MAX, 0);
	return g_strndup(text, strcspn(text, "\n"));
}

static char *read_other_host(int fd)
{
	g_autofree char *host = read_host(fd);
	return *host && !g_str_equal(host, g_get_host_name()) ? g_steal_pointer(&host) : NULL;
}

/* The lock works without the host's name, so a failed write is ignored. */
static void write_host(int fd)
{
	g_autofree char *host = read_host(fd), *line = g_strconcat(g_get_host_name(), "\n", NULL);
	if (!g_str_equal(host, g_get_host_name()) && !write_at(fd, line, strlen(line), 0))
		fdatasync(fd);
}

static int fail_in_use(const char *folder, char **why)
{
	g_autofree char *host = folder_current_other_host(folder);
	return fail(why, -EBUSY,
		    "the folder %s is in use by another process%s%s; stop it, or name another folder", folder,
		    host ? " on the host " : "", host ? host : "");
}

int lock_folder_on_host(const char *folder, char **why)
{
	int fd = g_mkdir_with_parents(folder, 0700) ? -1 : open(folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	if (fd < 0)
		return fail(why, -errno, "cannot use the folder %s: %s", folder, g_strerror(errno));
	/* Some network file systems cannot lock a folder at all. */
	if (!flock(fd, LOCK_EX | LOCK_NB) || errno != EWOULDBLOCK)
		return fd;
	close_fd(&fd);
	return fail_in_use(folder, why);
}

static int take_both(const char *folder, struct folder_lock *lock, char **why)
{
	int fd = lock_folder_on_host(folder, why);
	if (fd < 0)
		return fd;
	lock->folder = fd;
	lock->file = openat(lock->folder, LOCK_FILE, O_RDWR | O_CREAT | OPEN_FLAGS, 0600);
	if (lock->file < 0)
		return fail(why, -errno,
			    "cannot write " LOCK_FILE " in the folder %s: %s; name another folder", folder,
			    g_strerror(errno));
	int error = lock_file(lock->file);
	if (error == -EBUSY)
		return fail_in_use(folder, why);
	if (error)
		return fail(
			why, error,
			"the file system of the folder %s has no locks (%s); name a folder on a local disk",
			folder, g_strerror(-error));
	write_host(lock->file);
	return 0;
}

int lock_folder(const char *folder, struct folder_lock *lock, char **why)
{
	*lock = FOLDER_UNLOCKED;
	int error = take_both(folder, lock, why);
	if (error)
		unlock_folder(lock);
	return error;
}

void unlock_folder(struct folder_lock *lock)
{
	/* Release the file first, so that whoever then gets the folder's flock finds the file free too. */
	close_fd(&lock->file);
	close_fd(&lock->folder);
}

static int open_to_read(const char *folder)
{
	g_autofree char *path = g_build_filename(folder, LOCK_FILE, NULL);
	return open(path, O_RDONLY | OPEN_FLAGS);
}

char *folder_last_other_host(const char *folder)
{
	auto_fd fd = open_to_read(folder);
	return fd < 0 ? NULL : read_other_host(fd);
}

char *folder_current_other_host(const char *folder)
{
	auto_fd fd = open_to_read(folder);
	struct flock range = locked_range();
	bool held = fd >= 0 && !fcntl(fd, F_OFD_GETLK, &range) && range.l_type != F_UNLCK;
	return held ? read_other_host(fd) : NULL;
}
