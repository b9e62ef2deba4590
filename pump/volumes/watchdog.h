/*
 * Puts a deadline on the system calls to one network or FUSE mount. The kernel lets no signal end such a
 * call, so it is made on a helper thread, which the caller can leave behind.
 *
 * A mount that misses the deadline, or that says that its server is gone, has failed. Every call then fails
 * at once, until watchdog_reset. Safe from any thread.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

struct watchdog;

/* The one for this mount. It lasts as long as the process, since a helper may never return. */
struct watchdog *watchdog_for(uint64_t mount_id, uint64_t device);

struct watched_call {
	ssize_t (*make)(void *context);			  /* returns a negative errno on failure */
	void (*abandoned)(void *context, ssize_t result); /* on the helper, if the caller has left */
	void *context;
	int fd;	      /* on the mount, to ask whether it still answers; or -1 */
	bool flushes; /* it may take minutes on a healthy mount */
};

enum call_progress {
	WATCHED_NOT_MADE,
	WATCHED_RETURNED,
	WATCHED_ABANDONED, /* it is still under way, may yet take effect, and owns its context */
};

/* Returns what the call did, or -VOLUME_UNAVAILABLE. */
ssize_t watchdog_call(struct watchdog *watchdog, const struct watched_call *call,
		      enum call_progress *progress);

/* Closes `fd` without waiting, once no call that was left behind can still be using its number. */
void watchdog_close_later(struct watchdog *watchdog, int fd);

bool watchdog_has_failed(struct watchdog *watchdog);

/* Lets calls through again and returns true, unless one that was left behind is still under way. */
bool watchdog_reset(struct watchdog *watchdog);

/* Whether a mount answered a call that was left behind, at some wall time from `start` to `end`. */
bool watchdog_answered_between(int64_t start, int64_t end);

/* An eventfd that counts the failures of all mounts. */
int watchdog_failures_fd(void);
