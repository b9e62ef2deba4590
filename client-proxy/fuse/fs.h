/* The mount as the kernel sees it. Requests are read on the loop, and answered when their data is there. */
#pragma once

#include "client-proxy/hoard/staging.h"
#include "client-proxy/mount/mount.h"
#include "client-proxy/writeback/sender.h"

struct fs;

struct fs_parts {
	struct oplog *log;
	struct sender *sender;
	struct lister *lister;
	struct staging *staging;
	struct settings *settings;
	const struct mount_request *request;
};

/* Keeps the kernel's caches fresh from here on, and is the log's observer. */
struct fs *fs_new(const struct fs_parts *parts);
void fs_free(struct fs *fs);

/* Quits the loop when somebody unmounts. Fails with *why. */
int fs_mount(struct fs *fs, char **why);

/* Stops telling the kernel of changes, and returns whether nothing is under way: then it can unmount. */
bool fs_quieten(struct fs *fs);
void fs_unmount(struct fs *fs);

/* Drops the kernel's pages of one file, or with 0 of all. */
void fs_drop_pages(struct fs *fs, uint64_t ino);

/* Finishes `call` once the kernel has been told of all changes so far. */
void fs_flush(struct fs *fs, struct call *call);

uint64_t fs_requests(const struct fs *fs); /* since the mount began */
