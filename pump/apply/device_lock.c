#include "pump/apply/device_lock.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/base/clock.h"
#include "common/base/files.h"
#include "common/base/log.h"

#define TAKEOVER_FIFO "bell"

static void ring(const char *folder)
{
	g_autofree char *path = g_build_filename(folder, TAKEOVER_FIFO, NULL);
	auto_fd takeover = open(path, O_WRONLY | O_NONBLOCK | O_CLOEXEC);
	if (takeover >= 0 && write(takeover, "", 1) < 0)
		log_debug("cannot ring %s: %s", path, g_strerror(errno));
}

int device_lock_take(const char *folder, int64_t patience, const atomic_bool *cancelled,
		     struct folder_lock *device_lock, char **why)
{
	*device_lock = FOLDER_UNLOCKED;
	g_autofree char *host = patience ? NULL : folder_last_other_host(folder);
	if (host)
		return fail(why, -EBUSY, "the folder %s was last used on the host %s", folder, host);
	int64_t deadline = clock_now() + patience;
	for (unsigned tries = 0;; tries++) {
		g_clear_pointer(why, g_free);
		int error = lock_folder(folder, device_lock, why);
		if (error != -EBUSY || clock_now() >= deadline || *cancelled)
			return error;
		if (tries % 50 == 0)
			ring(folder);
		g_usleep(2000);
	}
}

int device_lock_open_takeover(int folder)
{
	mkfifoat(folder, TAKEOVER_FIFO, 0600);
	int takeover = openat(folder, TAKEOVER_FIFO, O_RDWR | O_NONBLOCK | O_CLOEXEC);
	for (char old[64]; takeover >= 0 && read(takeover, old, sizeof old) > 0;)
		continue;
	return takeover;
}
