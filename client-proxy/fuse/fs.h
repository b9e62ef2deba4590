/* The mount as the kernel sees it. Requests are read on the loop, and answered when their data is there. */
#pragma once

#include "client-proxy/hoard/hoard.h"
#include "client-proxy/writeback/sender.h"

struct fs;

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
	uint32_t uid, gid; /* whose the files appear to be */
	task_fn ready;	   /* called once the mount works */
	void *context;
};

/* Keeps the kernel's caches fresh from here on, and is the log's observer. */
struct fs *fs_new(const struct fs_parts *parts);
void fs_free(struct fs *fs);

/* Quits the loop when somebody unmounts. `options` are FUSE's, and end in NULL. Fails with *why. */
int fs_mount(struct fs *fs, const char *mountpoint, const char *fsname, const char *const *options,
	     char **why);

/* Stops telling the kernel of changes, and returns whether nothing is under way: then it can unmount. */
bool fs_quiesce(struct fs *fs);
void fs_unmount(struct fs *fs);

/* Drops the kernel's pages of one file, or with 0 of all. */
void fs_drop_pages(struct fs *fs, uint64_t ino);

/* Calls `done` once the kernel has been told of all changes so far. */
void fs_flush(struct fs *fs, task_fn done, void *context);

uint64_t fs_requests(const struct fs *fs); /* since the mount began */
