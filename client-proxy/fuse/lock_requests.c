/* flock and fcntl locks, with `locks=desktop`. Otherwise the kernel keeps them to itself. */
#include <sys/file.h>

#include "client-proxy/fuse/internal.h"
#include "common/base/log.h"

/* Ends the request with the error, or else lets its attempt reply. */
static void on_done(void *context, const struct lock_outcome *outcome)
{
	struct fs_request *request = context;
	request->lock_call = NULL;
	if (outcome->error)
		request_end(request, outcome->error);
	else
		request_try(request);
}

static void on_tested(void *context, const struct lock_outcome *outcome)
{
	struct fs_request *request = context;
	struct flock found = lock_to_flock(outcome->conflict);
	found.l_pid = outcome->pid;
	if (request->req && !outcome->error)
		fuse_reply_lock(request->req, &found);
	request_end(request, outcome->error);
}

static void call(fuse_req_t req, const struct fuse_file_info *file, struct lock_arguments arguments)
{
	struct fs_request *request = request_new(req, request_succeed);
	arguments.owner = file->lock_owner;
	arguments.handle = file->fh;
	arguments.thread = fuse_req_ctx(req)->pid;
	arguments.opener = files_opener(file);
	request->lock_call =
		locks_call(request->fs->locks, &arguments, arguments.is_test ? on_tested : on_done, request);
}

static void on_getlk(fuse_req_t req, fuse_ino_t ino, struct fuse_file_info *file, struct flock *lock)
{
	call(req, file, (struct lock_arguments){.ino = ino, .is_test = true, .lock = lock_from_flock(lock)});
}

static void on_setlk(fuse_req_t req, fuse_ino_t ino, struct fuse_file_info *file, struct flock *lock,
		     int waits)
{
	call(req, file, (struct lock_arguments){.ino = ino, .waits = waits, .lock = lock_from_flock(lock)});
}

static void on_flock(fuse_req_t req, fuse_ino_t ino, struct fuse_file_info *file, int operation)
{
	enum lock_type type = operation & LOCK_EX   ? EXCLUSIVE_LOCK
			      : operation & LOCK_SH ? SHARED_LOCK
						    : UNLOCKED;
	call(req, file,
	     (struct lock_arguments){.ino = ino,
				     .is_flock = true,
				     .waits = !(operation & LOCK_NB),
				     .lock = {type, {0, LOCK_RANGE_END}}});
}

bool lock_requests_flush(struct fs *fs, uint64_t ino, uint64_t owner, struct fs_request *request)
{
	if (!fs->locks || !locks_has_owner(fs->locks, ino, owner))
		return false;
	struct lock_arguments unlock = {.ino = ino, .owner = owner, .lock = UNLOCK_ALL};
	struct lock_call *started = locks_call(fs->locks, &unlock, request ? on_done : NULL, request);
	if (request)
		request->lock_call = started;
	return true;
}

void lock_requests_register(struct fuse_lowlevel_ops *ops)
{
	ops->getlk = on_getlk;
	ops->setlk = on_setlk;
	ops->flock = on_flock;
}

/* Dropping a file's pages makes the kernel write the dirty ones first. */
static void flush_kernel(void *context, uint64_t ino, task_fn done, void *done_context)
{
	struct fs *fs = context;
	if (ino)
		notifier_node(fs->notifier, ino, true);
	notifier_flush(fs->notifier, ino, done, done_context);
}

static int caller_of(void *fs)
{
	return ((struct fs *)fs)->caller;
}

bool fs_awaits_remount(const struct fs *fs)
{
	return (fs->values->locks == LOCKS_DESKTOP) != (fs->locks != NULL);
}

static void on_settings(void *fs)
{
	if (fs_awaits_remount(fs))
		log_line("the new value of locks takes effect at the next mount");
}

void lock_requests_stop(struct fs *fs)
{
	settings_unwatch(fs->parts.settings, fs);
	g_clear_pointer(&fs->locks, locks_free);
}

void lock_requests_start(struct fs *fs)
{
	const struct fs_parts *parts = &fs->parts;
	settings_watch(parts->settings, on_settings, fs);
	if (fs->values->locks == LOCKS_DESKTOP)
		fs->locks = locks_new(&(struct locks_parts){
			parts->loop, parts->db, parts->link, parts->mirror, parts->inodes, parts->lister,
			parts->log, parts->sender, flush_kernel, caller_of, fs});
}
