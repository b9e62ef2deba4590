/*
 * Makes the kernel raise inotify events for a change that has already happened.
 *
 * FUSE has no notification for that. So a thread of ours repeats the change as system calls on the mount
 * (replay_calls.c). Its requests never reach the usual handlers. replay.c answers them as though the change
 * were happening now, alters nothing, and lets the kernel cache nothing that is untrue.
 */
#pragma once

#include <fuse_lowlevel.h>

#include "client-proxy/writeback/oplog.h"

struct fs;
struct replayer;

/* Inos from here on are placeholders, which exist only for the kernel and only during one replay. */
#define FIRST_PLACEHOLDER (UINT64_C(1) << 62)

/* One component of a path: `entry` leads to `ino`, or with 0 to nothing. */
struct path_step {
	struct dir_entry entry;
	uint64_t ino;
};

enum replay_kind {
	REPLAY_VISIT,  /* only looks `ino` up at `to`, which moves a folder there in the kernel's cache */
	REPLAY_CREATE, /* makes `ino` at `to` */
	REPLAY_MOVE,   /* renames `ino` to `to`; with no `from`, out of a folder that nobody can watch */
	REPLAY_REMOVE, /* removes what is at `to` */
};

/* What happens to `ino` after that. */
enum { RAISE_MODIFY = 1, RAISE_CLOSE_WRITE = 2, RAISE_ATTRIB = 4 };

struct replay {
	enum replay_kind kind;
	unsigned raise;
	uint64_t ino;
	uint32_t mode;	   /* of `ino`, or of what is removed */
	GArray *from, *to; /* of struct path_step, from the root on, as they were before the change */

	int error; /* of the calls, when they are over */
};

GArray *replay_path_new(void);

struct replayer *replayer_new(struct fs *fs);
void replayer_free(struct replayer *replayer); /* when no replay is running */

/* Puts the replayer's handlers in front of those in `ops`. */
void replayer_register(struct replayer *replayer, struct fuse_lowlevel_ops *ops);

/* Starts a replay, one at a time. It is borrowed until `done` runs, which is never inside this call. */
void replayer_run(struct replayer *replayer, struct replay *replay, task_fn done, void *context);

/* How many of the kernel's requests were caused by replays. */
uint64_t replayer_requests(const struct replayer *replayer);

/* Blocks, on the replayer's thread. Returns 0 or a negative errno: -ENODEV if the mount is not there. */
int replay_make_calls(const char *mountpoint, const struct replay *replay);
