#include "client-proxy/cli/background.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#include "common/base/files.h"
#include "common/base/log.h"

enum { LOG_MAX = 1024 * 1024, TO_PARENT = 3 };

static char log_path[PATH_MAX]; /* "" until detached; guarded by stderr's own lock */

/* The log stays on descriptor 2, so that crash messages land in it too. */
static void open_log(void)
{
	auto_fd fd = open(log_path, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600);
	if (fd >= 0)
		dup2(fd, STDERR_FILENO);
}

static void rotate_if_full(void)
{
	struct stat log;
	if (fstat(STDERR_FILENO, &log) || log.st_size < LOG_MAX)
		return;
	g_autofree char *older = g_strconcat(log_path, ".1", NULL);
	rename(log_path, older);
	open_log();
}

static ssize_t write_log(G_GNUC_UNUSED void *cookie, const char *data, size_t size)
{
	char stamp[32] = "";
	if (*log_path) {
		rotate_if_full();
		struct tm parts;
		strftime(stamp, sizeof stamp, "%FT%TZ ", gmtime_r(&(time_t){time(NULL)}, &parts));
	}
	dprintf(STDERR_FILENO, "%s%.*s", stamp, (int)size, data);
	return (ssize_t)size;
}

static int await_child(pid_t child, int from_child)
{
	char ready;
	if (TEMP_FAILURE_RETRY(read(from_child, &ready, 1)) == 1)
		return EXIT_SUCCESS;
	int status = 0;
	TEMP_FAILURE_RETRY(waitpid(child, &status, 0));
	if (WIFSIGNALED(status))
		log_line("the mount ended before it was ready: %s", strsignal(WTERMSIG(status)));
	return WIFEXITED(status) && WEXITSTATUS(status) ? WEXITSTATUS(status) : EXIT_FAILURE;
}

bool background_fork(int *status)
{
	/*
	 * If a standard stream were closed, one of the mount's files would get its descriptor, and be
	 * replaced when we detach.
	 */
	for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
		if (fcntl(fd, F_GETFD) < 0)
			open("/dev/null", O_RDWR);
	int pair[2];
	pid_t child = socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, pair) ? -1 : fork();
	if (child < 0) {
		log_line("cannot go to the background: %s; try --foreground", g_strerror(errno));
		*status = EXIT_FAILURE;
		return false;
	}
	close(pair[!!child]);
	if (child) {
		*status = await_child(child, pair[0]);
		close(pair[0]);
		return false;
	}
	/* Close inherited descriptors, or a caller that waits for their end would wait until the unmount. */
	dup3(pair[1], TO_PARENT, O_CLOEXEC);
	closefrom(TO_PARENT + 1);
	FILE *log = fopencookie(NULL, "w", (cookie_io_functions_t){.write = write_log});
	if (log && !setvbuf(log, NULL, _IOLBF, 0))
		stderr = log;
	if (chdir("/"))
		log_line("cannot leave the current folder: %s", g_strerror(errno));
	return true;
}

void background_detach(void *state)
{
	setsid();
	flockfile(stderr);
	auto_fd nothing = open("/dev/null", O_RDWR | O_CLOEXEC);
	for (int fd = STDIN_FILENO; nothing >= 0 && fd <= STDERR_FILENO; fd++)
		dup2(nothing, fd);
	snprintf(log_path, sizeof log_path, "%s/" BACKGROUND_LOG, (const char *)state);
	open_log();
	funlockfile(stderr);
	send(TO_PARENT, "", 1, MSG_NOSIGNAL);
	close(TO_PARENT);
}
