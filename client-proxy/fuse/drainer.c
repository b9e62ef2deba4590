#include "client-proxy/fuse/drainer.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fuse.h>
#include <poll.h>
#include <signal.h>
#include <spawn.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "client-proxy/fuse/private_files.h"
#include "common/base/files.h"
#include "common/base/log.h"

enum { PIPE_FD = STDIN_FILENO, FUSE_FD = STDOUT_FILENO };
enum { REQUEST_MAX = 8 * 1024 * 1024, POLL_MILLISECONDS = 5 };

/* The mount sends its own pid, because it may be dead before we could ask who our parent is. */
int drainer_main(void)
{
	prctl(PR_SET_NAME, DRAINER_NAME);
	closefrom(STDERR_FILENO);
	pid_t mount;
	char nothing;
	if (read(PIPE_FD, &mount, sizeof mount) != sizeof mount ||
	    TEMP_FAILURE_RETRY(read(PIPE_FD, &nothing, 1)))
		return EXIT_FAILURE;
	g_autofree struct fuse_in_header *request = g_malloc(REQUEST_MAX);
	while (getppid() == mount) {
		poll(&(struct pollfd){.fd = FUSE_FD, .events = POLLIN}, 1, POLL_MILLISECONDS);
		if (read(FUSE_FD, request, REQUEST_MAX) > 0) {
			struct fuse_out_header reply = {sizeof reply, -ENOTCONN, request->unique};
			G_GNUC_UNUSED ssize_t sent = write(FUSE_FD, &reply, sizeof reply);
		} else if (errno != EAGAIN && errno != EINTR && errno != ENOENT) {
			break;
		}
	}
	return EXIT_SUCCESS;
}

/* In a session of its own, so that it outlives a kill of the process group. Returns 0 or an errno. */
static int spawn(pid_t *pid, int pipe, int fuse)
{
	posix_spawn_file_actions_t actions;
	posix_spawnattr_t attributes;
	posix_spawn_file_actions_init(&actions);
	posix_spawn_file_actions_adddup2(&actions, pipe, PIPE_FD);
	posix_spawn_file_actions_adddup2(&actions, fuse, FUSE_FD);
	posix_spawnattr_init(&attributes);
	posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSID);
	int error = posix_spawn(pid, "/proc/self/exe", &actions, &attributes, (char *[]){DRAINER_NAME, NULL},
				environ);
	posix_spawnattr_destroy(&attributes);
	posix_spawn_file_actions_destroy(&actions);
	return error;
}

void drainer_start(struct drainer *drainer, int fuse)
{
	if (drainer->pid)
		return;
	int ends[2] = {-1, -1};
	pid_t self = getpid();
	auto_fd clone = private_files_clone(fuse);
	int error = clone < 0 || pipe2(ends, O_CLOEXEC) || write(ends[1], &self, sizeof self) < 0
			    ? errno
			    : spawn(&drainer->pid, ends[0], clone);
	close_fd(&ends[0]);
	drainer->pipe = ends[1];
	if (!error)
		return;
	log_line("cannot start " DRAINER_NAME ", so a kill may leave programs waiting for the mount: %s",
		 g_strerror(error));
	close_fd(&drainer->pipe);
	drainer->pid = -1;
}

void drainer_stop(struct drainer *drainer)
{
	if (drainer->pid <= 0)
		return;
	kill(drainer->pid, SIGKILL);
	TEMP_FAILURE_RETRY(waitpid(drainer->pid, NULL, 0));
	close_fd(&drainer->pipe);
	drainer->pid = -1;
}
