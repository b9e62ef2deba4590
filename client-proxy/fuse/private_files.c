#include "client-proxy/fuse/private_files.h"

#include <fcntl.h>
#include <linux/fuse.h>
#include <sched.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>
#include <unistd.h>

/* Plain system calls, because ThreadSanitizer takes equal numbers in two tables for one descriptor. */
int private_files_clone(int fuse)
{
	long clone = syscall(SYS_openat, AT_FDCWD, "/dev/fuse", O_RDWR | O_NONBLOCK | O_CLOEXEC);
	if (clone < 0 || !syscall(SYS_ioctl, clone, FUSE_DEV_IOC_CLONE, &(uint32_t){fuse}))
		return (int)clone;
	syscall(SYS_close, clone);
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
