/*
 * Puts a deadline on the system calls to one network or FUSE mount. No signal can interrupt such a call, so
 * it runs on a helper thread, and the caller abandons it if it takes too long.
 *
 * A mount has failed once it misses the deadline or reports that its server is gone. Every call then fails at
 * once, until watchdog_reset. Safe from any thread.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

struct watchdog;

/* Returns the watchdog of this mount. It is never freed, since a helper thread may never return. */
struct watchdog *watchdog_for(uint64_t mount_id, uint64_t device);

struct watched_call {
	ssize_t (*make)(void *context);			  /* returns a negative errno on failure */
	void (*abandoned)(void *context, ssize_t result); /* runs on the helper if the caller gave up */
	void *context;
	int fd;	      /* any descriptor on the mount, to check that it still answers; or -1 */
	bool flushes; /* the call writes data back, which may take minutes on a healthy mount */
};

enum call_progress {
	WATCHED_NOT_MADE,
	WATCHED_RETURNED,
	WATCHED_ABANDONED, /* still running: it may yet take effect, and it owns its context */
};

/* Blocks until the call returns or is abandoned. Returns its result, or -VOLUME_UNAVAILABLE. */
ssize_t watchdog_call(struct watchdog *watchdog, const struct watched_call *call,
		      enum call_progress *progress);

/* Closes `fd` in the background, once no abandoned call can still be using that number. */
void watchdog_close_later(struct watchdog *watchdog, int fd);

bool watchdog_has_failed(struct watchdog *watchdog);

/* Clears the failure and returns true, unless an abandoned call is still running. */
bool watchdog_reset(struct watchdog *watchdog);

/*
 * Whether any mount completed an abandoned call between the wall times `start` and `end`. Recovery uses this
 * to tell the pump's own late writes from other people's edits.
 */
bool watchdog_answered_between(int64_t start, int64_t end);

/* An eventfd that counts the failures of all mounts. */
int watchdog_failures_fd(void);
