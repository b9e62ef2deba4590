#include "pump/apply/device_lock.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/base/clock.h"
#include "common/base/files.h"
#include "common/base/log.h"

#define TAKEOVER_FIFO "bell"

static void request_takeover(const char *folder)
{
	g_autofree char *path = g_build_filename(folder, TAKEOVER_FIFO, NULL);
	auto_fd fifo = open(path, O_WRONLY | O_NONBLOCK | O_CLOEXEC);
	if (fifo >= 0 && write(fifo, "", 1) < 0)
		log_debug("cannot write to %s: %s", path, g_strerror(errno));
}

int device_lock_take(const char *folder, int64_t timeout, const atomic_bool *cancelled,
		     struct folder_lock *lock, char **why)
{
	*lock = FOLDER_UNLOCKED;
	g_autofree char *host = timeout ? NULL : folder_last_other_host(folder);
	if (host)
		return fail(why, -EBUSY, "the folder %s was last used on the host %s", folder, host);
	int64_t deadline = clock_now() + timeout;
	for (unsigned tries = 0;; tries++) {
		g_clear_pointer(why, g_free);
		int error = lock_folder(folder, lock, why);
		if (error != -EBUSY || clock_now() >= deadline || *cancelled)
			return error;
		if (tries % 50 == 0)
			request_takeover(folder);
		g_usleep(2000);
	}
}

int device_lock_open_takeover(int folder)
{
	mkfifoat(folder, TAKEOVER_FIFO, 0600);
	int fifo = openat(folder, TAKEOVER_FIFO, O_RDWR | O_NONBLOCK | O_CLOEXEC);
	for (char old[64]; fifo >= 0 && read(fifo, old, sizeof old) > 0;)
		continue;
	return fifo;
}
