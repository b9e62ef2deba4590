/*
 * Wrappers for every system call that the pump makes in the export, so that a dead server cannot hang it.
 * Each may block, is safe from any thread, and returns a negative errno on failure.
 *
 * A descriptor on a network or FUSE mount inside the export is tied to that mount's watchdog (watchdog.h), as
 * is every descriptor opened through it. Calls on those fail with -VOLUME_UNAVAILABLE instead of hanging. A
 * call that failed so may still take effect later. All other calls go straight to the kernel.
 */
#pragma once

#include <fcntl.h>
#include <glib.h>
#include <sys/stat.h>
#include <sys/vfs.h>

#include "common/base/ranges.h"
#include "pump/volumes/watchdog.h"

/* Declares a descriptor that is closed with io_close when it goes out of scope, unless it is negative. */
#define auto_io __attribute__((cleanup(io_discard))) int
int io_close(int *fd); /* sets *fd to -1 */

/* Like io_close, but ignores the error. */
void io_discard(int *fd);

/* None of these follows a symlink in `name`, and all set O_CLOEXEC. `name` is one component. */
int io_open(int folder, const char *name, int flags);
int io_create(int folder, const char *name, int flags); /* with mode 0600 */

/* Opens read-only. Does not block on a FIFO, and leaves the atime alone where that is allowed. */
int io_open_to_read(int folder, const char *name, int flags);

/* Opens the mount point at `path` with O_PATH. `watchdog` is NULL for a local mount. */
int io_open_mount(struct watchdog *watchdog, int folder, const char *path);

int io_reopen(int fd, int flags);
int io_dup(int fd);
struct watchdog *io_watchdog(int fd); /* or NULL */

/* How many of this thread's calls have failed with -VOLUME_UNAVAILABLE. */
unsigned io_outages(void);

/* With "" it stats `folder` itself, bypassing any attribute cache. A missing birth time is 0. */
int io_stat(int folder, const char *name, struct statx *status);
int io_statfs(int fd, struct statfs *fs_stat);
int io_access(int folder, const char *name, int mode); /* "" as for io_stat */
ssize_t io_readlink(int folder, const char *name, char *into, size_t size);

/*
 * Calls `visit` for each name in the folder except "." and "..". If `visit` returns anything but 0, this
 * stops and returns that.
 */
int io_each_name(int folder, int (*visit)(void *context, const char *name), void *context);

ssize_t io_read(int fd, void *into, size_t size, uint64_t offset); /* short only at the end of the file */
int io_write(int fd, const void *data, size_t size, uint64_t offset);
int io_truncate(int fd, uint64_t size);
int io_seek(int fd, uint64_t offset);
int io_allocate(int fd, int mode, uint64_t offset, uint64_t size);
int io_sync(int fd);

/* Finds the first stretch of `range` that is not a hole. It is empty, at the end of `range`, if all is. */
int io_find_data(int fd, struct extent range, struct extent *data);

/* OFD locks, and flock with LOCK_SH or LOCK_EX. None waits: a conflict gives -EAGAIN. */
int io_lock(int fd, const struct flock *range);
int io_test_lock(int fd, struct flock *range);
int io_flock(int fd, int operation);

/* These accept O_PATH descriptors too. With NULL `times`, io_set_times uses the current time. */
int io_chmod(int fd, mode_t mode);
int io_chown(int fd, uid_t user, gid_t group);
int io_set_times(int fd, const struct timespec *times);
ssize_t io_list_xattrs(int folder, const char *name, char *into, size_t size); /* "" as for io_stat */
ssize_t io_get_xattr(int fd, const char *name, void *into, size_t size);
int io_set_xattr(int fd, const char *name, const void *value, size_t size);
int io_remove_xattr(int fd, const char *name);

int io_make_node(int folder, const char *name, mode_t mode); /* a folder, a FIFO or a socket */
int io_symlink(const char *target, int folder, const char *name);
int io_link(int from, const char *name, int to, const char *new_name); /* "" as for io_stat */
int io_rename(int from, const char *name, int to, const char *new_name, unsigned flags);
int io_remove(int folder, const char *name, bool is_folder);

/* A descriptor's path under /proc/self/fd, for system calls that take only paths. */
struct fd_path {
	char text[32];
};
struct fd_path fd_path(int fd);
