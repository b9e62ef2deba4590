#include "pump/volumes/io.h"

#include <dirent.h>
#include <pthread.h>
#include <stdatomic.h>
#include <string.h>
#include <unistd.h>

#include "common/proto/protocol.h"
#include "pump/volumes/syscalls.h"

enum { NAMES_BUFFER = 32 * 1024 };

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static GPtrArray *watchdogs; /* by descriptor; guarded by `lock` */
static atomic_bool any_watchdog;
static _Thread_local unsigned outages;

struct watchdog *io_watchdog(int fd)
{
	if (!any_watchdog || fd < 0)
		return NULL;
	pthread_mutex_lock(&lock);
	struct watchdog *watchdog = (guint)fd < watchdogs->len ? watchdogs->pdata[fd] : NULL;
	pthread_mutex_unlock(&lock);
	return watchdog;
}

static void set_watchdog(int fd, struct watchdog *watchdog)
{
	if (fd < 0 || (!watchdog && !any_watchdog))
		return;
	pthread_mutex_lock(&lock);
	watchdogs = watchdogs ? watchdogs : g_ptr_array_new();
	g_ptr_array_set_size(watchdogs, MAX((int)watchdogs->len, fd + 1));
	watchdogs->pdata[fd] = watchdog;
	any_watchdog = true;
	pthread_mutex_unlock(&lock);
}

static ssize_t make_copied_call(void *call)
{
	return syscall_make(call);
}

static void free_copied_call(void *context, ssize_t result)
{
	g_autofree struct syscall *call = context;
	if (call->kind <= CALL_REOPEN && result >= 0)
		close((int)result);
	g_free((char *)call->name);
	g_free((char *)call->other_name);
	g_free(call->buffer);
}

/* The helper thread gets a deep copy of the call, since it may still run after the caller has returned. */
static ssize_t run_watched(struct watchdog *watchdog, const struct syscall *call, int fd_on_mount,
			   enum call_progress *progress)
{
	bool fills = call->kind >= CALL_STAT && call->kind <= CALL_GET_XATTR;
	struct syscall *copy = g_memdup2(call, sizeof *call);
	copy->name = g_strdup(call->name);
	copy->other_name = g_strdup(call->other_name);
	copy->buffer = fills ? g_malloc0(call->size) : g_memdup2(call->buffer, call->size);
	struct watched_call watched = {
		.make = make_copied_call,
		.abandoned = free_copied_call,
		.context = copy,
		.fd = fd_on_mount,
		.flushes = call->kind >= CALL_WRITE,
	};
	ssize_t result = watchdog_call(watchdog, &watched, progress);
	outages += result == -VOLUME_UNAVAILABLE;
	if (*progress == WATCHED_ABANDONED)
		return result;
	if (fills && result >= 0 && call->size)
		memcpy(call->buffer, copy->buffer, call->size);
	free_copied_call(copy, -1);
	return result;
}

static ssize_t run_under(struct watchdog *watchdog, const struct syscall *call)
{
	enum call_progress progress;
	int fd_on_mount = watchdog && io_watchdog(call->fd) == watchdog ? call->fd : -1;
	ssize_t result = watchdog ? run_watched(watchdog, call, fd_on_mount, &progress) : syscall_make(call);
	if (call->kind <= CALL_REOPEN)
		set_watchdog((int)result, watchdog);
	return result;
}

#define RUN(kind, fd, ...) run_under(io_watchdog(fd), &(struct syscall){kind, fd, __VA_ARGS__})

static int close_watched(struct watchdog *watchdog, int fd)
{
	int flags = fcntl(fd, F_GETFL);
	if (flags & O_PATH && !watchdog_has_failed(watchdog)) {
		set_watchdog(fd, NULL);
		return close(fd);
	}
	/* Closing a written file can be slow. The watchdog needs a second descriptor to check the mount. */
	int spare = flags & O_ACCMODE ? io_reopen(fd, O_PATH) : -1;
	set_watchdog(fd, NULL);
	enum call_progress progress;
	int error =
		(int)run_watched(watchdog, &(struct syscall){.kind = CALL_CLOSE, .fd = fd}, spare, &progress);
	if (progress == WATCHED_NOT_MADE)
		watchdog_close_later(watchdog, fd);
	io_discard(&spare);
	return error;
}

int io_close(int *fd)
{
	int closing = *fd;
	*fd = -1;
	struct watchdog *watchdog = io_watchdog(closing);
	if (watchdog)
		return close_watched(watchdog, closing);
	return closing >= 0 && close(closing) ? -errno : 0;
}

void io_discard(int *fd)
{
	io_close(fd);
}

int io_open(int folder, const char *name, int flags)
{
	return (int)RUN(CALL_OPEN_BENEATH, folder, .name = name, .flags = flags);
}

int io_create(int folder, const char *name, int flags)
{
	return (int)RUN(CALL_OPEN, folder, .name = name, .flags = flags | O_WRONLY);
}

int io_open_to_read(int folder, const char *name, int flags)
{
	flags |= O_RDONLY | O_NONBLOCK | O_NOCTTY;
	int fd = io_open(folder, name, flags | O_NOATIME);
	return fd == -EPERM ? io_open(folder, name, flags) : fd;
}

int io_open_mount(struct watchdog *watchdog, int folder, const char *path)
{
	return (int)run_under(
		watchdog, &(struct syscall){CALL_OPEN, folder, .name = path, .flags = O_PATH | O_DIRECTORY});
}

int io_reopen(int fd, int flags)
{
	return (int)RUN(CALL_REOPEN, fd, .flags = flags);
}

int io_dup(int fd)
{
	int copy = fcntl(fd, F_DUPFD_CLOEXEC, 0);
	if (copy < 0)
		return -errno;
	set_watchdog(copy, io_watchdog(fd));
	return copy;
}

unsigned io_outages(void)
{
	return outages;
}

int io_stat(int folder, const char *name, struct statx *status)
{
	return (int)RUN(CALL_STAT, folder, .name = name, .buffer = status, .size = sizeof *status);
}

int io_statfs(int fd, struct statfs *fs_stat)
{
	return (int)RUN(CALL_STATFS, fd, .buffer = fs_stat, .size = sizeof *fs_stat);
}

int io_access(int folder, const char *name, int mode)
{
	return (int)RUN(CALL_ACCESS, folder, .name = name, .flags = mode);
}

ssize_t io_readlink(int folder, const char *name, char *into, size_t size)
{
	return RUN(CALL_READLINK, folder, .name = name, .buffer = into, .size = size);
}

int io_each_name(int folder, int (*visit)(void *context, const char *name), void *context)
{
	auto_io fd = io_open_to_read(folder, ".", O_DIRECTORY);
	if (fd < 0)
		return fd;
	g_autofree char *records = g_malloc(NAMES_BUFFER);
	ssize_t size;
	while ((size = RUN(CALL_READ_NAMES, fd, .buffer = records, .size = NAMES_BUFFER)) > 0) {
		for (ssize_t at = 0; at < size;) {
			const struct dirent64 *entry = (const void *)(records + at);
			int outcome = name_is_valid(entry->d_name) ? visit(context, entry->d_name) : 0;
			if (outcome)
				return outcome;
			at += entry->d_reclen;
		}
	}
	return size == -ENOENT ? 0 : (int)size; /* a folder that has been removed is empty */
}

ssize_t io_read(int fd, void *into, size_t size, uint64_t offset)
{
	return RUN(CALL_READ, fd, .buffer = into, .size = size, .offset = offset);
}

int io_write(int fd, const void *data, size_t size, uint64_t offset)
{
	return (int)RUN(CALL_WRITE, fd, .buffer = (void *)data, .size = size, .offset = offset);
}

int io_truncate(int fd, uint64_t size)
{
	return (int)RUN(CALL_TRUNCATE, fd, .length = size);
}

int io_seek(int fd, uint64_t offset)
{
	return (int)RUN(CALL_SEEK, fd, .flags = SEEK_SET, .offset = offset);
}

int io_find_data(int fd, struct extent range, struct extent *data)
{
	struct extent found = range;
	int error = (int)RUN(CALL_SEEK, fd, .flags = SEEK_DATA, .offset = range.start, .buffer = &found.start,
			     .size = sizeof found.start);
	if (error == -ENXIO)
		found.start = range.end;
	if (!error && found.start < range.end)
		error = (int)RUN(CALL_SEEK, fd, .flags = SEEK_HOLE, .offset = found.start,
				 .buffer = &found.end, .size = sizeof found.end);
	/* A file system that does not know these seeks may fail them, or answer with nonsense. */
	data->start = CLAMP(found.start, range.start, range.end);
	data->end = found.end > data->start ? MIN(found.end, range.end) : range.end;
	return error == -ENXIO || error == -EINVAL || error == -EOPNOTSUPP ? 0 : error;
}

int io_allocate(int fd, int mode, uint64_t offset, uint64_t size)
{
	return (int)RUN(CALL_ALLOCATE, fd, .flags = mode, .offset = offset, .length = size);
}

int io_sync(int fd)
{
	int error = (int)RUN(CALL_SYNC, fd, .flags = 0);
	return error == -ENOSYS || error == -EOPNOTSUPP ? 0 : error;
}

int io_lock(int fd, const struct flock *range)
{
	int error = (int)RUN(CALL_LOCK, fd, .flags = range->l_type, .offset = range->l_start,
			     .length = range->l_len);
	return error == -EACCES ? -EAGAIN : error;
}

int io_test_lock(int fd, struct flock *range)
{
	return (int)RUN(CALL_TEST_LOCK, fd, .flags = range->l_type, .offset = range->l_start,
			.length = range->l_len, .buffer = range, .size = sizeof *range);
}

int io_flock(int fd, int operation)
{
	return (int)RUN(CALL_FLOCK, fd, .flags = operation);
}

int io_chmod(int fd, mode_t mode)
{
	return (int)RUN(CALL_CHMOD, fd, .flags = (int)(mode & ALLPERMS));
}

int io_chown(int fd, uid_t user, gid_t group)
{
	return (int)RUN(CALL_CHOWN, fd, .offset = user, .length = group);
}

int io_set_times(int fd, const struct timespec *times)
{
	return (int)RUN(CALL_SET_TIMES, fd, .buffer = (void *)times, .size = times ? 2 * sizeof *times : 0);
}

ssize_t io_list_xattrs(int folder, const char *name, char *into, size_t size)
{
	return RUN(CALL_LIST_XATTRS, folder, .name = name, .buffer = into, .size = size);
}

ssize_t io_get_xattr(int fd, const char *name, void *into, size_t size)
{
	return RUN(CALL_GET_XATTR, fd, .name = name, .buffer = into, .size = size);
}

int io_set_xattr(int fd, const char *name, const void *value, size_t size)
{
	return (int)RUN(CALL_SET_XATTR, fd, .name = name, .buffer = (void *)value, .size = size);
}

int io_remove_xattr(int fd, const char *name)
{
	return (int)RUN(CALL_REMOVE_XATTR, fd, .name = name);
}

int io_make_node(int folder, const char *name, mode_t mode)
{
	return (int)RUN(CALL_MAKE_NODE, folder, .name = name, .flags = (int)mode);
}

int io_symlink(const char *target, int folder, const char *name)
{
	return (int)RUN(CALL_SYMLINK, folder, .name = name, .other_name = target);
}

int io_link(int from, const char *name, int to, const char *new_name)
{
	if (io_watchdog(from) != io_watchdog(to))
		return -EXDEV;
	return (int)RUN(CALL_LINK, from, .name = name, .other_fd = to, .other_name = new_name);
}

int io_rename(int from, const char *name, int to, const char *new_name, unsigned flags)
{
	if (io_watchdog(from) != io_watchdog(to))
		return -EXDEV;
	return (int)RUN(CALL_RENAME, from, .name = name, .flags = (int)flags, .other_fd = to,
			.other_name = new_name);
}

int io_remove(int folder, const char *name, bool is_folder)
{
	return (int)RUN(CALL_REMOVE, folder, .name = name, .flags = is_folder ? AT_REMOVEDIR : 0);
}
