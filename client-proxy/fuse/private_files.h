/*
 * Gives a thread a table of descriptors of its own.
 *
 * A thread that calls into the mount, or invalidates the kernel's caches, may wait for the event loop in a
 * way that no signal ends. If the process is killed then, only closing the FUSE descriptor frees that thread.
 * But a descriptor stays open until every thread that shares it has exited, so these threads must not.
 */
#pragma once

#include "common/base/loop.h"

/* Opens another descriptor of the same FUSE connection, or returns -1 with errno. */
int private_files_clone(int fuse);

/*
 * Closes everything for the calling thread, except what loop_post needs. Unless `fuse` is -1, that number
 * then leads to a clone of the FUSE descriptor, which is good for notifications and holds no requests.
 * Returns false if the thread has to go on sharing. Further calls on a thread only repeat the answer.
 */
bool private_files_enter(const struct loop *loop, int fuse);

/*
 * Such a thread opens and closes descriptors with these, which are otherwise openat and close_fd.
 * ThreadSanitizer would take equal numbers in two tables for one descriptor.
 */
int private_open(int folder, const char *name, int flags);
void private_close(int *fd);
#define auto_private_fd __attribute__((cleanup(private_close))) int
