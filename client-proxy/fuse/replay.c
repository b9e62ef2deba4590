/* Runs replays, and answers the requests that they cause. */
#include "client-proxy/fuse/replay.h"

#include <errno.h>
#include <stdatomic.h>
#include <string.h>
#include <unistd.h>

#include "client-proxy/fuse/internal.h"
#include "client-proxy/fuse/private_files.h"
#include "client-proxy/writeback/view.h"
#include "common/base/workers.h"

struct replayer {
	struct fs *fs;
	struct fuse_lowlevel_ops usual;
	struct workers *worker;
	atomic_int thread;
	uint64_t requests, last_placeholder;

	/* The replay that is running, and how far it has got. */
	struct replay *replay;
	task_fn done;
	void *context;
	uint64_t victim;     /* what the kernel is told is at `to` before the change, or 0 */
	bool has_found_from; /* the kernel has asked us for the last name of that path */
	bool has_found_to;
	bool has_happened;
};

static void clear_step(void *step)
{
	g_free(((struct path_step *)step)->entry.name);
}

GArray *replay_path_new(void)
{
	GArray *path = g_array_new(false, false, sizeof(struct path_step));
	g_array_set_clear_func(path, clear_step);
	return path;
}

static const struct path_step *last_step(const GArray *path)
{
	return &g_array_index(path, struct path_step, path->len - 1);
}

static const struct path_step *find_step(const GArray *path, uint64_t folder, const char *name)
{
	for (unsigned i = 0; path && i < path->len; i++) {
		const struct path_step *step = &g_array_index(path, struct path_step, i);
		if (step->entry.folder == folder && !strcmp(step->entry.name, name))
			return step;
	}
	return NULL;
}

/* Returns false if there is no such node. */
static bool describe(const struct replayer *replayer, uint64_t ino, int64_t good_for,
		     struct fuse_entry_param *entry)
{
	if (ino < FIRST_PLACEHOLDER) {
		bool exists = fs_entry(replayer->fs, ino, good_for, entry);
		/* A removed folder keeps its watches while it is emptied. */
		entry->attr.st_nlink += !entry->attr.st_nlink && !good_for;
		return exists;
	}
	uint32_t type = ino == FIRST_PLACEHOLDER || S_ISDIR(replayer->replay->mode) ? S_IFDIR : S_IFREG;
	*entry = (struct fuse_entry_param){
		.ino = ino,
		.attr = {.st_ino = ino,
			 .st_mode = type | S_IRWXU,
			 .st_nlink = 1,
			 .st_uid = geteuid(),
			 .st_gid = getegid()},
	};
	return true;
}

static void reply_entry(struct replayer *replayer, fuse_req_t req, uint64_t ino, int64_t good_for)
{
	struct fuse_entry_param entry;
	if (!describe(replayer, ino, good_for, &entry)) {
		fuse_reply_err(req, ENOENT);
		return;
	}
	/* The kernel is about to take a link away, and ends the file's watches if that was the last. */
	if (ino == replayer->victim && ino < FIRST_PLACEHOLDER && !S_ISDIR(entry.attr.st_mode))
		entry.attr.st_nlink = view_has_path(replayer->fs->log, ino) ? entry.attr.st_nlink + 1 : 1;
	if (!fuse_reply_entry(req, &entry) && ino < FIRST_PLACEHOLDER)
		inodes_remember_unseen(replayer->fs->inodes, ino);
}

/* A folder on the way may stay in the kernel's cache if it really is there. */
static int64_t lifetime_of(struct fs *fs, const struct path_step *step)
{
	int64_t good_for;
	const struct dir_entry *entry = &step->entry;
	if (view_child(fs->log, entry->folder, entry->name, VIEW_ALL) != step->ino ||
	    lister_check(fs->parts.lister, entry->folder, &good_for))
		return 0;
	return events_limit_lifetime(fs->events, entry->folder, entry->name, good_for);
}

static void answer_lookup(struct replayer *replayer, fuse_req_t req, uint64_t folder, const char *name)
{
	const struct replay *replay = replayer->replay;
	const struct path_step *to = find_step(replay->to, folder, name);
	const struct path_step *step = to ? to : find_step(replay->from, folder, name);
	if (folder == ROOT_INO && strlen(name) > NAME_LENGTH_MAX) {
		reply_entry(replayer, req, FIRST_PLACEHOLDER, 0);
	} else if (step == last_step(replay->to)) {
		replayer->has_found_to = true;
		reply_entry(replayer, req, replayer->has_happened ? replay->ino : replayer->victim, 0);
	} else if (replay->from ? step == last_step(replay->from) : folder == FIRST_PLACEHOLDER) {
		replayer->has_found_from = true;
		reply_entry(replayer, req, replay->ino, 0);
	} else {
		reply_entry(replayer, req, step ? step->ino : 0, step ? lifetime_of(replayer->fs, step) : 0);
	}
}

/*
 * The kernel marks a removed folder as dead for good, but the desktop may bring it back. So it is a
 * placeholder that is removed. The real folder only loses its links first, which ends its watches as soon as
 * the placeholder takes its name.
 *
 * Without root, the calls also need permissions that the user may lack.
 */
static void answer_getattr(struct replayer *replayer, fuse_req_t req, uint64_t ino)
{
	struct fuse_entry_param entry;
	if (!describe(replayer, ino, 0, &entry)) {
		fuse_reply_err(req, ESTALE);
		return;
	}
	if (ino == replayer->victim && ino < FIRST_PLACEHOLDER && S_ISDIR(entry.attr.st_mode)) {
		entry.attr.st_nlink *= view_has_path(replayer->fs->log, ino);
		replayer->victim = ++replayer->last_placeholder;
		replayer->has_found_to = false;
	}
	if (geteuid()) {
		entry.attr.st_uid = geteuid();
		entry.attr.st_mode |= S_ISDIR(entry.attr.st_mode) ? S_IWUSR | S_IXUSR : S_IWUSR;
	}
	fuse_reply_attr(req, &entry.attr, 0);
}

/*
 * The kernel may have taken a name from its cache, and be about to move or remove some other node. ESTALE
 * makes it look the names up and try again. It also keeps a moved name for as long as the old one was good.
 */
static bool may_happen(const struct replayer *replayer)
{
	const struct replay *replay = replayer->replay;
	if (replay->kind == REPLAY_REMOVE)
		return replayer->has_found_to &&
		       (!S_ISDIR(replay->mode) || replayer->victim > FIRST_PLACEHOLDER);
	return replayer->has_found_to && replayer->has_found_from;
}

static void answer_change(struct replayer *replayer, fuse_req_t req)
{
	replayer->has_happened = may_happen(replayer);
	fuse_reply_err(req, replayer->has_happened ? 0 : ESTALE);
}

static void answer_creation(struct replayer *replayer, fuse_req_t req)
{
	replayer->has_happened = true;
	reply_entry(replayer, req, replayer->replay->ino, 0);
}

static struct replayer *replayer_of(fuse_req_t req)
{
	return ((struct fs *)fuse_req_userdata(req))->replayer;
}

/* Whether the request comes from the replayer's thread. It is counted if so. */
static bool is_replayed(fuse_req_t req)
{
	struct replayer *replayer = replayer_of(req);
	bool is_ours = replayer->replay && fuse_req_ctx(req)->pid == replayer->thread;
	replayer->requests += is_ours;
	return is_ours;
}

static void on_lookup(fuse_req_t req, fuse_ino_t folder, const char *name)
{
	if (is_replayed(req))
		answer_lookup(replayer_of(req), req, folder, name);
	else
		replayer_of(req)->usual.lookup(req, folder, name);
}

static void on_getattr(fuse_req_t req, fuse_ino_t ino, struct fuse_file_info *file)
{
	if (is_replayed(req))
		answer_getattr(replayer_of(req), req, ino);
	else
		replayer_of(req)->usual.getattr(req, ino, file);
}

static void on_setattr(fuse_req_t req, fuse_ino_t ino, struct stat *attr, int to_set,
		       struct fuse_file_info *file)
{
	struct fuse_entry_param entry;
	if (!is_replayed(req))
		replayer_of(req)->usual.setattr(req, ino, attr, to_set, file);
	else if (describe(replayer_of(req), ino, 0, &entry))
		fuse_reply_attr(req, &entry.attr, 0);
	else
		fuse_reply_err(req, ESTALE);
}

static void on_mknod(fuse_req_t req, fuse_ino_t folder, const char *name, mode_t mode, dev_t device)
{
	if (is_replayed(req))
		answer_creation(replayer_of(req), req);
	else
		replayer_of(req)->usual.mknod(req, folder, name, mode, device);
}

static void on_mkdir(fuse_req_t req, fuse_ino_t folder, const char *name, mode_t mode)
{
	if (is_replayed(req))
		answer_creation(replayer_of(req), req);
	else
		replayer_of(req)->usual.mkdir(req, folder, name, mode);
}

static void on_symlink(fuse_req_t req, const char *target, fuse_ino_t folder, const char *name)
{
	if (is_replayed(req))
		answer_creation(replayer_of(req), req);
	else
		replayer_of(req)->usual.symlink(req, target, folder, name);
}

static void on_unlink(fuse_req_t req, fuse_ino_t folder, const char *name)
{
	if (is_replayed(req))
		answer_change(replayer_of(req), req);
	else
		replayer_of(req)->usual.unlink(req, folder, name);
}

static void on_rmdir(fuse_req_t req, fuse_ino_t folder, const char *name)
{
	if (is_replayed(req))
		answer_change(replayer_of(req), req);
	else
		replayer_of(req)->usual.rmdir(req, folder, name);
}

static void on_rename(fuse_req_t req, fuse_ino_t folder, const char *name, fuse_ino_t new_folder,
		      const char *new_name, unsigned flags)
{
	if (is_replayed(req))
		answer_change(replayer_of(req), req);
	else
		replayer_of(req)->usual.rename(req, folder, name, new_folder, new_name, flags);
}

/* A release names no thread, so the handle itself says whose it is. */
static bool is_replayed_file(fuse_req_t req, const struct fuse_file_info *file)
{
	struct replayer *replayer = replayer_of(req);
	bool is_ours = file->fh == (uintptr_t)replayer;
	replayer->requests += is_ours;
	return is_ours;
}

static void on_open(fuse_req_t req, fuse_ino_t ino, struct fuse_file_info *file)
{
	struct replayer *replayer = replayer_of(req);
	if (is_replayed(req))
		fuse_reply_open(req, &(struct fuse_file_info){
					     .fh = (uintptr_t)replayer, .keep_cache = true, .noflush = true});
	else
		replayer->usual.open(req, ino, file);
}

static void on_fallocate(fuse_req_t req, fuse_ino_t ino, int mode, off_t offset, off_t length,
			 struct fuse_file_info *file)
{
	if (is_replayed_file(req, file))
		fuse_reply_err(req, 0);
	else
		replayer_of(req)->usual.fallocate(req, ino, mode, offset, length, file);
}

static void on_flush(fuse_req_t req, fuse_ino_t ino, struct fuse_file_info *file)
{
	if (is_replayed_file(req, file))
		fuse_reply_err(req, 0);
	else
		replayer_of(req)->usual.flush(req, ino, file);
}

static void on_release(fuse_req_t req, fuse_ino_t ino, struct fuse_file_info *file)
{
	if (is_replayed_file(req, file))
		fuse_reply_err(req, 0);
	else
		replayer_of(req)->usual.release(req, ino, file);
}

void replayer_register(struct replayer *replayer, struct fuse_lowlevel_ops *ops)
{
	replayer->usual = *ops;
	ops->lookup = on_lookup;
	ops->getattr = on_getattr;
	ops->setattr = on_setattr;
	ops->mknod = on_mknod;
	ops->mkdir = on_mkdir;
	ops->symlink = on_symlink;
	ops->unlink = on_unlink;
	ops->rmdir = on_rmdir;
	ops->rename = on_rename;
	ops->open = on_open;
	ops->fallocate = on_fallocate;
	ops->flush = on_flush;
	ops->release = on_release;
}

static void make_calls(void *context)
{
	struct replayer *replayer = context;
	const struct fs *fs = replayer->fs;
	replayer->thread = gettid();
	replayer->replay->error = private_files_enter(fs->loop, -1)
					  ? replay_make_calls(fs->mountpoint, replayer->replay)
					  : -ENODEV;
}

static void end_replay(void *context)
{
	struct replayer *replayer = context;
	replayer->replay = NULL;
	replayer->done(replayer->context);
}

/* Nobody can be watching a node that the kernel does not know, so a placeholder will do for that. */
void replayer_run(struct replayer *replayer, struct replay *replay, task_fn done, void *context)
{
	struct attr attr;
	uint64_t victim = replay->kind == REPLAY_VISIT ? 0 : last_step(replay->to)->ino;
	if (victim &&
	    !(inodes_is_known(replayer->fs->inodes, victim) && view_attr(replayer->fs->log, victim, &attr)))
		victim = ++replayer->last_placeholder;
	replayer->replay = replay;
	replayer->done = done;
	replayer->context = context;
	replayer->victim = victim;
	replayer->has_found_from = replayer->has_found_to = false;
	replayer->has_happened = replay->kind == REPLAY_VISIT;
	workers_run(replayer->worker, make_calls, end_replay, replayer);
}

uint64_t replayer_requests(const struct replayer *replayer)
{
	return replayer->requests;
}

struct replayer *replayer_new(struct fs *fs)
{
	struct replayer *replayer = g_new(struct replayer, 1);
	*replayer = (struct replayer){.fs = fs,
				      .worker = workers_new(fs->loop, 1),
				      .thread = -1,
				      .last_placeholder = FIRST_PLACEHOLDER};
	return replayer;
}

void replayer_free(struct replayer *replayer)
{
	workers_free(replayer->worker);
	g_free(replayer);
}
