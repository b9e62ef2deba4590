#include "pump/apply/device_lock.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/base/clock.h"
#include "common/base/files.h"
#include "common/base/log.h"

#define BELL "bell"

static void ring(const char *folder)
{
	g_autofree char *path = g_build_filename(folder, BELL, NULL);
	auto_fd bell = open(path, O_WRONLY | O_NONBLOCK | O_CLOEXEC);
	if (bell >= 0 && write(bell, "", 1) < 0)
		log_debug("cannot ring %s: %s", path, g_strerror(errno));
}

int claim_take(const char *folder, int64_t patience, const atomic_bool *cancelled, struct folder_lock *claim,
	       char **why)
{
	*claim = FOLDER_UNLOCKED;
	g_autofree char *host = patience ? NULL : folder_last_other_host(folder);
	if (host)
		return fail(why, -EBUSY, "the folder %s was last used on the host %s", folder, host);
	int64_t deadline = clock_now() + patience;
	for (unsigned tries = 0;; tries++) {
		g_clear_pointer(why, g_free);
		int error = lock_folder(folder, claim, why);
		if (error != -EBUSY || clock_now() >= deadline || *cancelled)
			return error;
		if (tries % 50 == 0)
			ring(folder);
		g_usleep(2000);
	}
}

int claim_bell(int folder)
{
	mkfifoat(folder, BELL, 0600);
	int bell = openat(folder, BELL, O_RDWR | O_NONBLOCK | O_CLOEXEC);
	for (char old[64]; bell >= 0 && read(bell, old, sizeof old) > 0;)
		continue;
	return bell;
}
