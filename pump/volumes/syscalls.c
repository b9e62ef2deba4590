#include "pump/volumes/syscalls.h"

#include <dirent.h>
#include <errno.h>
#include <linux/openat2.h>
#include <stdio.h>
#include <sys/file.h>
#include <sys/syscall.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "common/base/files.h"
#include "pump/volumes/io.h"

struct fd_path fd_path(int fd)
{
	struct fd_path path;
	snprintf(path.text, sizeof path.text, "/proc/self/fd/%d", fd);
	return path;
}

/* `name` is one component, so before Linux 5.6 O_NOFOLLOW alone confines it as well. */
static int open_beneath(int folder, const char *name, int flags)
{
	struct open_how how = {.flags = flags | O_NOFOLLOW | O_CLOEXEC,
			       .resolve = RESOLVE_BENEATH | RESOLVE_NO_SYMLINKS};
	if (!(flags & O_PATH))
		how.flags |= O_LARGEFILE;
	int fd = (int)syscall(SYS_openat2, folder, name, &how, sizeof how);
	return fd < 0 && errno == ENOSYS ? openat(folder, name, (int)how.flags) : fd;
}

static int stat_at(int folder, const char *name, struct statx *status)
{
	int flags = AT_SYMLINK_NOFOLLOW | AT_NO_AUTOMOUNT | (*name ? 0 : AT_EMPTY_PATH | AT_STATX_FORCE_SYNC);
	if (statx(folder, name, flags, STATX_BASIC_STATS | STATX_BTIME | STATX_MNT_ID, status))
		return -1;
	if (!(status->stx_mask & STATX_BTIME))
		status->stx_btime = (struct statx_timestamp){0};
	return 0;
}

static ssize_t with_errno(ssize_t result)
{
	errno = result < 0 ? (int)-result : errno;
	return result;
}

/* The offset goes into the buffer, because it may not fit in a ssize_t. */
static int seek(const struct syscall *call)
{
	off_t found = lseek(call->fd, (off_t)call->offset, call->flags);
	if (found >= 0 && call->buffer)
		*(uint64_t *)call->buffer = found;
	return found < 0 ? -1 : 0;
}

static ssize_t list_xattrs(const struct syscall *call)
{
	if (!*call->name)
		return listxattr(fd_path(call->fd).text, call->buffer, call->size);
	char path[sizeof(struct fd_path) + NAME_MAX + 1];
	snprintf(path, sizeof path, "%s/%s", fd_path(call->fd).text, call->name);
	return llistxattr(path, call->buffer, call->size);
}

static struct flock lock_of(const struct syscall *call)
{
	return (struct flock){.l_type = (short)call->flags,
			      .l_whence = SEEK_SET,
			      .l_start = (off_t)call->offset,
			      .l_len = (off_t)call->length};
}

/* Returns a negative number and sets errno on failure. */
static ssize_t make(const struct syscall *call)
{
	int fd = call->fd;
	const char *name = call->name;
	switch (call->kind) {
	case CALL_OPEN:
		return openat(fd, name, call->flags | O_NOFOLLOW | O_CLOEXEC, 0600);
	case CALL_OPEN_BENEATH:
		return open_beneath(fd, name, call->flags);
	case CALL_REOPEN:
		return open(fd_path(fd).text, call->flags | O_CLOEXEC);
	case CALL_STAT:
		return stat_at(fd, name, call->buffer);
	case CALL_STATFS:
		return fstatfs(fd, call->buffer);
	case CALL_READLINK:
		return readlinkat(fd, name, call->buffer, call->size);
	case CALL_READ_NAMES:
		return getdents64(fd, call->buffer, call->size);
	case CALL_READ:
		return with_errno(read_at(fd, call->buffer, call->size, call->offset));
	case CALL_LIST_XATTRS:
		return list_xattrs(call);
	case CALL_GET_XATTR:
		return getxattr(fd_path(fd).text, name, call->buffer, call->size);
	case CALL_ACCESS:
		return faccessat(fd, *name ? name : fd_path(fd).text, call->flags, 0);
	case CALL_SEEK:
		return seek(call);
	case CALL_TEST_LOCK:
		*(struct flock *)call->buffer = lock_of(call);
		return fcntl(fd, F_OFD_GETLK, call->buffer);
	case CALL_LOCK:
		return fcntl(fd, F_OFD_SETLK, (struct flock[]){lock_of(call)});
	case CALL_FLOCK:
		return flock(fd, call->flags | LOCK_NB);
	case CALL_CHMOD:
		return chmod(fd_path(fd).text, call->flags);
	case CALL_CHOWN:
		return chown(fd_path(fd).text, (uid_t)call->offset, (gid_t)call->length);
	case CALL_SET_TIMES:
		return utimensat(AT_FDCWD, fd_path(fd).text, call->buffer, 0);
	case CALL_SET_XATTR:
		return setxattr(fd_path(fd).text, name, call->buffer, call->size, 0);
	case CALL_REMOVE_XATTR:
		return removexattr(fd_path(fd).text, name);
	case CALL_MAKE_NODE:
		return S_ISDIR(call->flags) ? mkdirat(fd, name, call->flags & ALLPERMS)
					    : mknodat(fd, name, call->flags, 0);
	case CALL_SYMLINK:
		return symlinkat(call->other_name, fd, name);
	case CALL_LINK:
		return *name ? linkat(fd, name, call->other_fd, call->other_name, 0)
			     : linkat(AT_FDCWD, fd_path(fd).text, call->other_fd, call->other_name,
				      AT_SYMLINK_FOLLOW);
	case CALL_RENAME:
		return call->flags ? renameat2(fd, name, call->other_fd, call->other_name, call->flags)
				   : renameat(fd, name, call->other_fd, call->other_name);
	case CALL_REMOVE:
		return unlinkat(fd, name, call->flags);
	case CALL_WRITE:
		return with_errno(write_at(fd, call->buffer, call->size, call->offset));
	case CALL_TRUNCATE:
		return ftruncate(fd, (off_t)call->length);
	case CALL_ALLOCATE:
		return fallocate(fd, call->flags, (off_t)call->offset, (off_t)call->length);
	case CALL_SYNC:
		return with_errno(sync_files(&fd, 1));
	case CALL_CLOSE:
		return close(fd);
	}
	return with_errno(-ENOSYS);
}

ssize_t syscall_make(const struct syscall *call)
{
	ssize_t result = make(call);
	return result < 0 ? -errno : result;
}
