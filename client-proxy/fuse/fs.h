/*
 * The FUSE file system: mounts it, and answers the kernel's requests from the view (writeback/view.h).
 *
 * Requests are read and handled on the event loop. One that needs the network does not block the loop; it is
 * kept, and answered when its data has arrived.
 */
#pragma once

#include "client-proxy/fuse/appearance.h"
#include "client-proxy/hoard/hoard.h"
#include "client-proxy/writeback/sender.h"

struct fs;

/* The modules that the file system uses. They are borrowed, and must outlive it. */
struct fs_parts {
	struct loop *loop;
	struct db *db;
	struct settings *settings;
	struct link *link;
	struct mirror *mirror;
	struct inodes *inodes;
	struct volumes *volumes;
	struct lister *lister;
	struct cache *cache;
	struct content *content;
	struct oplog *log;
	struct sender *sender;
	struct hoard *hoard;
	uint32_t uid, gid; /* the owner that all files appear to have */
	task_fn ready;	   /* called once the mount works */
	void *context;
	struct appearance appearance;
};

/* Starts watching the mirror and the log, to invalidate the kernel's caches when they change. */
struct fs *fs_new(const struct fs_parts *parts);
void fs_free(struct fs *fs);

/*
 * Mounts the file system; the loop quits when somebody unmounts it. `options` is a NULL-terminated list of
 * FUSE options. Returns 0, or -EIO with a message in *why.
 */
int fs_mount(struct fs *fs, const char *mountpoint, const char *fsname, const char *const *options,
	     char **why);

/*
 * Stops sending invalidations. Returns true if no request or invalidation is pending, so that it is safe to
 * unmount. Call it again until it does.
 */
bool fs_quiesce(struct fs *fs);
void fs_unmount(struct fs *fs);

/* Stops raising events for a moment, because that keeps the mount busy. */
void fs_expect_unmount(struct fs *fs);

/* Whether a release of a lock is still on its way to the desktop. */
bool fs_is_releasing_locks(const struct fs *fs);

/* Whether the setting `locks` has changed. The kernel asks who keeps the locks only when it mounts. */
bool fs_awaits_remount(const struct fs *fs);

/* Drops one file from the kernel's page cache, or all files if `ino` is 0. */
void fs_drop_pages(struct fs *fs, uint64_t ino);

/* Calls `done` once the kernel has been told of all changes so far. */
void fs_flush(struct fs *fs, task_fn done, void *context);

/* How many changes have been repeated on the mount to raise events, and how many names wait for that. */
struct event_counts {
	uint64_t replays, waiting;
};
struct event_counts fs_event_counts(const struct fs *fs);

/* Returns the number of requests from the kernel, without those that raising events causes. */
uint64_t fs_requests(const struct fs *fs); /* since the mount began */
