/*
 * A small process that fails the kernel's requests after the mount has been killed.
 *
 * A thread that is sending an invalidation keeps the FUSE connection alive, and may be waiting for a lock
 * that some program holds until its own request is answered. After a kill, both would wait for ever. The
 * drainer sleeps until the mount's descriptors close, and then answers with ENOTCONN until its last thread is
 * gone.
 */
#pragma once

#include <sys/types.h>

/* It is this program, run under another name so that killing every "stagefs" spares it. */
#define DRAINER_NAME "fuse-drainer"

/* Starts zeroed. */
struct drainer {
	pid_t pid; /* -1 if it could not be started */
	int pipe;
};

/* Does nothing after the first call. `fuse` is the session's descriptor. */
void drainer_start(struct drainer *drainer, int fuse);
void drainer_stop(struct drainer *drainer);

int drainer_main(void);
