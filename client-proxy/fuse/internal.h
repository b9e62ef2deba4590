/*
 * Private to this folder: the mount's state, and requests that may have to wait.
 *
 * A handler copies its arguments into a struct fs_request, whose `attempt` function does the work. If that
 * needs something which is not here yet, such as a listing, it asks for it and returns WAITING. The attempt
 * is then run again from the start, so it must be safe to repeat up to that point.
 */
#pragma once

#include <fuse_lowlevel.h>

#include "client-proxy/cache/readahead.h"
#include "client-proxy/fuse/events.h"
#include "client-proxy/fuse/fs.h"
#include "client-proxy/fuse/notifier.h"
#include "client-proxy/fuse/shrinks.h"
#include "client-proxy/locks/locks.h"
#include "client-proxy/metadata/xattr_fetcher.h"

struct fs {
	struct fs_parts parts;
	struct loop *loop;
	struct oplog *log;
	struct link *link;
	struct inodes *inodes;
	const struct values *values;
	struct readahead *readahead;
	struct notifier *notifier;
	struct xattr_fetcher *xattr_fetcher;
	struct shrinks *shrinks;
	struct mount_events *events;
	struct replayer *replayer;
	char *mountpoint;
	struct locks *locks;	      /* NULL unless it was mounted with `locks=desktop` */
	int caller;		      /* the thread whose request is being served, or 0 */
	struct fuse_session *session; /* NULL unless mounted */
	struct fuse_buf buffer;
	struct watch watch;
	uint64_t requests;
	GHashTable *handles; /* open handles and their destructors; an unmount sends no RELEASE */
	GQueue pending;	     /* every struct fs_request */
	GQueue awaiting_sender;
	struct timer interrupts;
};

/* An attempt returns 0 if it has replied, a negative errno to reply with, or WAITING. */
enum { WAITING = 1 };

struct fs_request {
	struct fs *fs;
	fuse_req_t req; /* NULL once an interrupt has ended it */
	int (*attempt)(struct fs_request *request);
	unsigned waits;
	int64_t held_until; /* of a read: how long it may wait for the kernel to learn of a shrink, or 0 */
	bool has_written; /* of a copy: after an interrupt, the kernel does not know that the file has changed
			   */
	bool pages_written;  /* of a seek: the kernel has been made to write back its dirty pages */
	uint64_t mapped_ino; /* of a seek or a copy: the file whose holes were asked for */
	unsigned fetches;    /* of extended attributes: how often they were fetched, and the last outcome */
	int fetch_error;
	struct lock_call *lock_call; /* that it waits for, or NULL */
	GList link;

	/* The arguments; each kind of request uses some. The request owns the names and `data`. */
	uint64_t ino;
	struct dir_entry from, to;
	char *xattr_name;
	uint32_t mode;
	unsigned flags;
	struct fuse_file_info file;
	bool has_file;
	struct stat attr;
	uint64_t volume; /* statfs: the root of the volume that the pump was asked about */
	uint64_t offset;
	size_t size;
	void *data;

	/* When a read began; and the position in the log that the request waits for, or 0. */
	int64_t started, mark;
};

/* The caller fills in the arguments, and calls request_try. */
struct fs_request *request_new(fuse_req_t req, int (*attempt)(struct fs_request *request));

/* Makes an attempt, and ends the request unless it is WAITING. Takes a struct fs_request. */
void request_try(void *request);

/* An attempt that only replies with success. */
int request_succeed(struct fs_request *request);

/* Replies with `error` unless that is 0, and frees the request. */
void request_end(struct fs_request *request, int error);

/*
 * Make sure that the listing of `folder`, or of the node's folder, is current. They return 0 if it is,
 * WAITING while it is fetched, or an error. *good_for is how long the kernel may cache the answer.
 */
int request_need_listing(struct fs_request *request, uint64_t folder, int64_t *good_for);
int request_need_node(struct fs_request *request, uint64_t ino, int64_t *good_for);

/* Returns WAITING, and repeats the attempt when the sender has made progress. */
int request_await_sender(struct fs_request *request);

/* The sender's observer: retries those requests. */
void requests_on_sender(void *fs);

/*
 * Call before adding `growth` bytes of unsent data. Returns 0, WAITING or -ENOSPC. A writer waits for the
 * sender once unsent data fills three quarters of the cache. If nothing can be sent, it may fill all of it.
 */
int request_need_room(struct fs_request *request, uint64_t growth);

/*
 * Call before an open truncates a file of `size` bytes. Returns 0, WAITING or -ENOSPC. Truncating frees no
 * local space, so without room for new content a rewrite would only wipe the desktop's file.
 */
int request_need_room_to_rewrite(struct fs_request *request, uint64_t size);

/* Polls the waiting requests, and fails with EINTR those whose program is told to stop, as by Ctrl-C. */
void requests_watch_interrupts(struct fs *fs);

/* Returns 0 if changes can be logged; otherwise -EROFS, or the database's error. */
int fs_check_writable(const struct fs *fs);

/*
 * Commits a change, and returns the error if that fails. The change then stays in the view, and is committed
 * once the disk allows. The kernel assumes that a failed call changed nothing, so its caches are invalidated.
 * `victim` is a node that was removed or replaced, or 0.
 */
int fs_commit_change(const struct fs_request *request, uint64_t victim);

/*
 * Fill in *entry from the view, or return false if there is no such node. Use the second if the node was
 * found by name: it also calls oplog_note_name.
 */
bool fs_entry(const struct fs *fs, uint64_t ino, int64_t good_for, struct fuse_entry_param *entry);
bool fs_named_entry(struct fs *fs, uint64_t ino, int64_t good_for, struct fuse_entry_param *entry);

/* Whether `ino` is a folder that the kernel knows, so that it may be a working directory or above one. */
bool fs_knows_folder(const struct fs *fs, uint64_t ino);

/* Reply with the entry of `ino`, or the attributes of request->ino. They return what an attempt returns. */
int fs_reply_entry(struct fs_request *request, uint64_t ino, int64_t good_for);
int fs_reply_attr(struct fs_request *request, int64_t good_for);

/* Reads through an open file, as view_read does, and reads ahead. */
void files_read(struct fs *fs, const struct fuse_file_info *file, uint64_t offset, size_t size,
		void (*done)(void *context, int error, const struct file_slice *slice), void *context);

/* Tells the hoard where the request's data came from. Call it only while the file is still open. */
void files_note_read(const struct fs_request *request, const struct fuse_file_info *file,
		     const struct file_slice *slice);

/* ftruncate, through an open file. */
int files_truncate(struct fs *fs, const struct fuse_file_info *file, uint64_t size);

/* A descriptor is being closed. If it is known to be the last one, a deferred truncation is confirmed. */
void files_flush(struct fs *fs, const struct fuse_file_info *file);

/* The thread that opened the file, and whether that was for writing or with O_TRUNC. */
int files_opener(const struct fuse_file_info *file);
bool files_may_change(const struct fuse_file_info *file);

/* Create fs->locks if the settings ask for that, and free it. */
void lock_requests_start(struct fs *fs);
void lock_requests_stop(struct fs *fs);

/*
 * A process is closing a descriptor, which ends its fcntl locks on the file. Returns false if it has none.
 * Otherwise `request`, unless it is NULL, is tried once they are released.
 */
bool lock_requests_flush(struct fs *fs, uint64_t ino, uint64_t owner, struct fs_request *request);

/* Like view_seek, but asks the pump for the holes of `ino` where it can. Returns 0 or WAITING. */
int sparse_seek(struct fs_request *request, uint64_t ino, bool for_data, uint64_t *offset);

/* Does what fallocate does with that `mode`. Returns 0 or a negative errno. */
int sparse_allocate(struct fs *fs, uint64_t ino, int mode, struct extent range);

/* Gives a link's target as the mount's options show it. Returns 0 or a negative errno. */
int symlink_read(const struct fs *fs, uint64_t ino, char **target);

/* With follow_symlinks, changes *ino from a link in `folder` to the file that it leads to. 0 or WAITING. */
int symlink_follow(struct fs_request *request, uint64_t folder, uint64_t *ino);

/* Each sets the handlers that its file implements. */
void names_register(struct fuse_lowlevel_ops *ops);
void folders_register(struct fuse_lowlevel_ops *ops);
void changes_register(struct fuse_lowlevel_ops *ops);
void copy_register(struct fuse_lowlevel_ops *ops);
void files_register(struct fuse_lowlevel_ops *ops);
void lock_requests_register(struct fuse_lowlevel_ops *ops);
void sparse_register(struct fuse_lowlevel_ops *ops);
void statfs_register(struct fuse_lowlevel_ops *ops);
void symlinks_register(struct fuse_lowlevel_ops *ops);
void writes_register(struct fuse_lowlevel_ops *ops);
void xattrs_register(struct fuse_lowlevel_ops *ops);
