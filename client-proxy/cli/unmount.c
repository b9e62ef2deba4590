/* `stagefs unmount`: has the mount send what it can, unmounts it, and waits for its process to exit. */
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "client-proxy/cli/forward.h"
#include "client-proxy/cli/kernel.h"
#include "client-proxy/cli/target.h"
#include "common/base/clock.h"
#include "common/base/files.h"
#include "common/base/log.h"

#define BUSY_WAIT (500 * MILLISECOND) /* a process that has just ended may still hold a file */
#define EXIT_WAIT MINUTE
enum { POLL_MILLISECONDS = 20 };

static int unmount_when_idle(const char *mountpoint, char **why)
{
	int64_t deadline = clock_now() + BUSY_WAIT;
	int error;
	while ((error = kernel_unmount(mountpoint, false, why)) == -EBUSY && clock_now() < deadline)
		poll(NULL, 0, POLL_MILLISECONDS);
	return error;
}

static bool is_locked(const char *state)
{
	auto_fd folder = open(state, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	return folder >= 0 && flock(folder, LOCK_SH | LOCK_NB) && errno == EWOULDBLOCK;
}

/*
 * `process` is a pidfd. An old kernel or another PID namespace gives none; then wait for the state
 * folder's lock instead.
 */
static int await_exit(const struct mounted *mounted, int process, char **why)
{
	struct pollfd exit = {.fd = process, .events = POLLIN};
	for (int64_t deadline = clock_now() + EXIT_WAIT; clock_now() < deadline;)
		if (poll(&exit, 1, POLL_MILLISECONDS) > 0 || (process < 0 && !is_locked(mounted->state)))
			return 0;
	return fail(why, -ETIMEDOUT,
		    "%s is unmounted here, but its process still runs; look for a bind mount or a container "
		    "that holds it",
		    mounted->mountpoint);
}

static int unmount(const struct mounted *mounted, char **why)
{
	if (mounted->guest_socket)
		return fail(why, -EPERM, "root mounted %s, so only root can unmount it; use sudo",
			    mounted->mountpoint);
	if (kernel_mount_is_stale(mounted)) {
		log_line("the process behind %s was gone; any unsent changes go out at the next mount",
			 mounted->mountpoint);
		return kernel_unmount(mounted->mountpoint, true, why);
	}
	pid_t pid = 0;
	auto_fd socket = caller_connect(mounted, &pid, why);
	if (socket == -EACCES)
		return socket;
	close_fd(&socket);
	auto_fd process = pid ? (int)syscall(SYS_pidfd_open, pid, 0) : -1;
	/* Unsent changes are safe in the state folder, so unmount even if the mount does not answer. */
	if (forward_request(mounted, &(struct request){.name = "unmount"}, why))
		log_line("%s", *why);
	int error = unmount_when_idle(mounted->mountpoint, why);
	return error ? error : await_exit(mounted, process, why);
}

int run_unmount(const struct invocation *invocation)
{
	const char *given = invocation->operands->pdata[0];
	auto_target target = {0};
	g_autofree char *why = NULL;
	int error = target_choose(mounts_read(), given, &target, &why);
	g_autofree char *path = mounts_resolve(target.mounts, given);
	if (!error && g_strcmp0(path, target.mounted->mountpoint))
		error = fail(&why, -EINVAL, "%s is not the mount point; name %s", given,
			     target.mounted->mountpoint);
	if (!error && chdir("/"))
		error = fail(&why, -EIO, "cannot leave the current folder: %s", g_strerror(errno));
	if (!error)
		error = unmount(target.mounted, &why);
	if (error)
		log_line("%s", why);
	return error ? EXIT_FAILURE : EXIT_SUCCESS;
}
