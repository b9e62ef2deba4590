#include "client-proxy/fuse/private_files.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fuse.h>
#include <sched.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>
#include <unistd.h>

int private_open(int folder, const char *name, int flags)
{
	return (int)syscall(SYS_openat, folder, name, flags | O_LARGEFILE);
}

void private_close(int *fd)
{
	int saved = errno;
	if (*fd >= 0)
		syscall(SYS_close, *fd);
	*fd = -1;
	errno = saved;
}

int private_files_clone(int fuse)
{
	int clone = private_open(AT_FDCWD, "/dev/fuse", O_RDWR | O_NONBLOCK | O_CLOEXEC);
	if (clone < 0 || !syscall(SYS_ioctl, clone, FUSE_DEV_IOC_CLONE, &(uint32_t){fuse}))
		return clone;
	private_close(&clone);
	return -1;
}

bool private_files_enter(const struct loop *loop, int fuse)
{
	static _Thread_local bool is_private;
	if (is_private || unshare(CLONE_FILES))
		return is_private;
	int clone = fuse < 0 ? -1 : private_files_clone(fuse);
	if (clone >= 0)
		syscall(SYS_dup3, clone, fuse, O_CLOEXEC);
	int wakeup = loop_wakeup_fd(loop), last = MAX(wakeup, fuse);
	for (int fd = 0; fd < last; fd++)
		if (fd != wakeup && fd != fuse)
			syscall(SYS_close, fd);
	closefrom(last + 1);
	is_private = true;
	return true;
}
