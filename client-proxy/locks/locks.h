/*
 * File locks that hold against the desktop and other laptops, for `locks=desktop`.
 *
 * A lock is granted once the pump has taken it on the desktop's file, and the mount shows all that happened
 * there before. It is released there once the changes made so far have arrived. After a lost link each lock
 * is reclaimed before any change is sent. If that fails, the changes made under it become conflicts
 * (writeback/locked_changes.h).
 *
 * Everything belongs to the loop's thread, and nothing blocks.
 */
#pragma once

#include "client-proxy/writeback/sender.h"
#include "common/proto/lock_protocol.h"

struct locks;
struct lock_call;

/* The modules are borrowed, and must outlive the locks. */
struct locks_parts {
	struct loop *loop;
	struct db *db;
	struct link *link;
	struct mirror *mirror;
	struct inodes *inodes;
	struct lister *lister;
	struct oplog *log;
	struct sender *sender;
	/* Calls `done` once the kernel has heard of all changes, or has written the dirty pages of `ino`. */
	void (*flush_kernel)(void *kernel, uint64_t ino, task_fn done, void *context);
	int (*caller)(void *kernel); /* the thread whose request is being served, or 0 */
	void *kernel;
};

struct locks *locks_new(const struct locks_parts *parts);
void locks_free(struct locks *locks); /* once locks_stop has returned true */

#define UNLOCK_ALL ((struct lock){UNLOCKED, {0, LOCK_RANGE_END}})

/* What a program asks for. */
struct lock_arguments {
	uint64_t ino, owner;
	uint64_t handle; /* the open file */
	bool is_flock, is_test, waits;
	struct lock lock;
	int thread, opener; /* the threads that ask, and that opened the file */
};

/* For a test, `conflict` is a lock in the way, and `pid` its process, or 0 if that is on another machine. */
struct lock_outcome {
	int error;
	struct lock conflict;
	int pid;
};
typedef void (*lock_done_fn)(void *context, const struct lock_outcome *outcome);

/*
 * Takes, releases or tests a lock. `done` may be NULL, and never runs inside this call. Errors:
 * -EAGAIN       somebody else has the lock
 * -EHOSTUNREACH there is no link; a release succeeds all the same
 * -ENOLCK       the pump is too old, cannot lock the file, or has too many locks
 * -EIO          the owner's earlier locks on the file were lost
 * -ESTALE       the file has become a conflict copy
 * A release fails, though it takes effect, if the desktop refuses a change made under the lock.
 */
struct lock_call *locks_call(struct locks *locks, const struct lock_arguments *arguments, lock_done_fn done,
			     void *context);

/* Whether the call has found its lock taken, and waits for it. */
bool lock_call_is_waiting(const struct lock_call *call);

/* Gives up taking the lock. `done` still runs. A release goes on. */
void lock_call_cancel(struct lock_call *call);

/* Whether the owner has an fcntl lock on the file. */
bool locks_has_owner(struct locks *locks, uint64_t ino, uint64_t owner);

/* Releases the locks that were taken through an open file which is now closed, or through all of them. */
void locks_close(struct locks *locks, uint64_t ino, uint64_t handle);
void locks_close_all(struct locks *locks);

/* Whether a release is on its way to the desktop. */
bool locks_are_releasing(const struct locks *locks);

/* Call with the link down. Fails the calls that wait, and returns whether all work has ended. */
bool locks_stop(struct locks *locks);
