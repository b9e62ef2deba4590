/*
 * A system call and its arguments as a struct, so that io.c can make it either on the calling thread or on a
 * watchdog's helper thread. The order of the kinds matters: io.c tests for the ranges noted below.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

enum syscall_kind {
	CALL_OPEN,
	CALL_OPEN_BENEATH,
	CALL_REOPEN, /* up to here, a call returns a descriptor */
	CALL_STAT,
	CALL_STATFS,
	CALL_READLINK,
	CALL_READ_NAMES,
	CALL_READ,
	CALL_SEEK,
	CALL_TEST_LOCK,
	CALL_LIST_XATTRS,
	CALL_GET_XATTR, /* from CALL_STAT to here, a call fills `buffer` */
	CALL_ACCESS,
	CALL_CHMOD,
	CALL_CHOWN,
	CALL_SET_TIMES,
	CALL_SET_XATTR,
	CALL_REMOVE_XATTR,
	CALL_MAKE_NODE,
	CALL_SYMLINK,
	CALL_LINK,
	CALL_RENAME,
	CALL_REMOVE,
	CALL_WRITE, /* from here on, a call may have to wait for written data to reach the server */
	CALL_LOCK,
	CALL_FLOCK,
	CALL_TRUNCATE,
	CALL_ALLOCATE,
	CALL_SYNC,
	CALL_CLOSE,
};

/* The arguments. Each kind uses only some of them. */
struct syscall {
	enum syscall_kind kind;
	int fd;
	const char *name;
	int flags;
	int other_fd;
	const char *other_name;
	void *buffer;
	size_t size;
	uint64_t offset, length; /* for CALL_CHOWN, the user and the group */
};

/* Returns the call's result, or a negative errno. */
ssize_t syscall_make(const struct syscall *call);
