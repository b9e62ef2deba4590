/*
 * Tells the kernel what it may no longer believe.
 *
 * Dropping pages or a name waits for locks that a process holds while it waits for us, so that is done
 * on other threads. One node's invalidations stay in order, and a slow read of one file does not hold up
 * those of another. Dropping attributes takes no such lock, and is done at once.
 */
#pragma once

#include <fuse_lowlevel.h>

#include "client-proxy/metadata/inodes.h"
#include "common/base/loop.h"

struct notifier;

struct notifier *notifier_new(struct loop *loop, struct inodes *inodes);
void notifier_free(struct notifier *notifier); /* when it is idle */

/* With NULL, nothing further is sent. */
void notifier_set_session(struct notifier *notifier, struct fuse_session *session);
bool notifier_is_idle(const struct notifier *notifier);

/* Call before unmounting, once it is idle and has no session. The threads keep the connection alive. */
void notifier_end_threads(struct notifier *notifier);

/* Invalidates a node's attributes, and its cached data if `pages` is set. */
void notifier_node(struct notifier *notifier, uint64_t ino, bool pages);

/*
 * Invalidates one name in a folder. With `expire_only`, Linux 6.2 and later keep the name until it is next
 * looked up, so that getcwd goes on working in a folder of that name.
 */
void notifier_name(struct notifier *notifier, uint64_t folder, const char *name, bool expire_only);

/* Calls `done` once all that was asked for so far has been sent: for one node, or with 0 for all. */
void notifier_flush(struct notifier *notifier, uint64_t ino, task_fn done, void *context);

/*
 * The kernel starts with a root that nobody may enter, and drops attributes that an invalidation overtakes.
 * So nothing is invalidated, and nothing may be cached, until a lookup or a listing has got past the root.
 */
void notifier_enter(struct notifier *notifier);
bool notifier_is_entered(const struct notifier *notifier);
