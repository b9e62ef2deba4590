#include "client-proxy/cli/kernel.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "client-proxy/control/caller.h"
#include "common/base/files.h"
#include "common/base/log.h"

int kernel_check_fuse(char **why)
{
	auto_fd device = open("/dev/fuse", O_RDWR | O_CLOEXEC);
	if (device < 0 && (errno == EACCES || errno == EPERM))
		return fail(why, -EACCES, "you may not open /dev/fuse; have root run 'chmod 666 /dev/fuse'");
	if (device < 0)
		return fail(why, -ENODEV,
			    "cannot open /dev/fuse (%s); run 'sudo modprobe fuse', or give a container "
			    "'--device /dev/fuse'",
			    g_strerror(errno));
	g_autofree char *helper = g_find_program_in_path("fusermount3");
	if (!helper && geteuid())
		return fail(why, -ENOENT, "fusermount3 is missing; install the fuse3 package");
	return 0;
}

bool kernel_mount_is_stale(const struct mounted *mounted)
{
	/* The socket comes first, because a live mount that is stuck would never answer statvfs. */
	auto_fd socket = caller_connect(mounted, NULL, NULL);
	struct statvfs unused;
	return socket == -ECONNREFUSED && statvfs(mounted->mountpoint, &unused) &&
	       (errno == ENOTCONN || errno == ECONNABORTED);
}

static int run_fusermount(const char *mountpoint, bool lazy, char **why)
{
	const char *command[] = {"fusermount3", lazy ? "-uz" : "-u", "--", mountpoint, NULL};
	g_auto(GStrv) environment = g_environ_setenv(g_get_environ(), "LC_ALL", "C", TRUE);
	g_autofree char *said = NULL;
	int status;
	if (!g_spawn_sync(NULL, (char **)command, environment, G_SPAWN_SEARCH_PATH, NULL, NULL, NULL, &said,
			  &status, NULL))
		return fail(why, -ENOENT, "cannot run fusermount3; install the fuse3 package");
	if (!status)
		return 0;
	return fail(why, g_str_has_suffix(g_strchomp(said), "busy") ? -EBUSY : -EPERM, "%s", said);
}

int kernel_unmount(const char *mountpoint, bool lazy, char **why)
{
	int error = umount2(mountpoint, UMOUNT_NOFOLLOW | (lazy ? MNT_DETACH : 0)) ? -errno : 0;
	if (error == -EPERM)
		error = run_fusermount(mountpoint, lazy, why);
	else if (error)
		fail(why, error, "cannot unmount %s: %s", mountpoint, g_strerror(-error));
	if (error == -EBUSY)
		fail(why, error,
		     "%s is busy, and stays mounted; leave it and close its files ('fuser -vm' on it shows "
		     "who has not), then try again",
		     mountpoint);
	return error;
}
