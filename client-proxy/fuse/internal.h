/* What the files of this folder share: the mount's state, and a request that may have to wait. */
#pragma once

#include <fuse_lowlevel.h>

#include "client-proxy/cache/readahead.h"
#include "client-proxy/fuse/fs.h"
#include "client-proxy/fuse/notifier.h"

struct fs {
	struct fs_parts parts;
	struct loop *loop;
	struct oplog *log;
	struct link *link;
	struct inodes *inodes;
	const struct values *values;
	struct readahead *readahead;
	struct notifier *notifier;
	struct fuse_session *session; /* NULL unless mounted */
	struct fuse_buf buffer;
	struct watch watch;
	uint64_t requests;
	GHashTable *handles; /* of files and folders, with their destructors: an unmount releases none */
	GQueue pending;	     /* every struct fs_request */
	GQueue awaiting_sender;
	struct timer interrupts;
};

/* An attempt returns 0 once it has replied, a negative errno to be replied, or this. */
enum { WAITING = 1 };

struct fs_request {
	struct fs *fs;
	fuse_req_t req; /* NULL once an interrupt has ended it */
	int (*attempt)(struct fs_request *request);
	unsigned waits;
	bool overtaken; /* a read, from whose length the kernel will learn nothing */
	GList link;

	/* The arguments, as far as each kind has them. Names and `data` belong to the request. */
	uint64_t ino;
	struct dir_entry from, to;
	uint32_t mode;
	unsigned flags;
	struct fuse_file_info file;
	bool has_file;
	struct stat attr;
	uint64_t volume; /* the root of the one whose disk the pump was asked about */
	uint64_t offset;
	size_t size;
	void *data;

	int64_t started, mark;
};

/* The caller fills in the arguments, and calls request_try. */
struct fs_request *request_new(fuse_req_t req, int (*attempt)(struct fs_request *request));

/* Makes an attempt, and ends the request unless it is WAITING. Takes a struct fs_request. */
void request_try(void *request);

/* Replies with `error` unless that is 0, and frees the request. */
void request_end(struct fs_request *request, int error);

/* Each returns 0 if the listing, or that of the node's folder, is good; else WAITING or an error. */
int request_need_listing(struct fs_request *request, uint64_t folder, int64_t *good_for);
int request_need_node(struct fs_request *request, uint64_t ino, int64_t *good_for);

/* Returns WAITING, and tries again whenever the sender has moved. */
int request_await_sender(struct fs_request *request);
void requests_on_sender(void *fs);

/*
 * Before an open empties a file of `size`: 0, WAITING or -ENOSPC. Emptying frees nothing here, so with no
 * room for the new content a save would only wipe the desktop's file.
 */
int request_need_room_to_rewrite(struct fs_request *request, uint64_t size);

/* Ends the waiting requests of programs that get Ctrl-C. */
void requests_watch_interrupts(struct fs *fs);

/* 0 if changes can be logged, or why not. */
int fs_check_writable(const struct fs *fs);

/* False if there is no such node. The second is for one that was found under a name. */
bool fs_entry(const struct fs *fs, uint64_t ino, int64_t good_for, struct fuse_entry_param *entry);
bool fs_named_entry(struct fs *fs, uint64_t ino, int64_t good_for, struct fuse_entry_param *entry);
int fs_reply_entry(struct fs_request *request, uint64_t ino, int64_t good_for);
int fs_reply_attr(struct fs_request *request, int64_t good_for);

/* ftruncate, through an open file. */
int files_truncate(struct fs *fs, const struct fuse_file_info *file, uint64_t size);

/* A descriptor is being closed. If it is known to be the last one, a deferred truncation is confirmed. */
void files_flush(struct fs *fs, const struct fuse_file_info *file);

/* Each fills in its own handlers. */
void names_register(struct fuse_lowlevel_ops *ops);
void folders_register(struct fuse_lowlevel_ops *ops);
void changes_register(struct fuse_lowlevel_ops *ops);
void files_register(struct fuse_lowlevel_ops *ops);
void statfs_register(struct fuse_lowlevel_ops *ops);
void writes_register(struct fuse_lowlevel_ops *ops);
