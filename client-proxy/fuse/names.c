/* Looking things up: lookup, forget and getattr. */
#include <errno.h>
#include <string.h>

#include "client-proxy/fuse/internal.h"
#include "client-proxy/writeback/view.h"

enum { PREFERRED_IO_SIZE = 128 * 1024 };

static void apply_appearance(const struct fs *fs, struct fuse_entry_param *entry)
{
	const struct appearance *appearance = &fs->parts.appearance;
	struct stat *attr = &entry->attr;
	if (!S_ISLNK(attr->st_mode) && appearance->has_umask)
		attr->st_mode = (attr->st_mode & S_IFMT) | (ACCESSPERMS & ~appearance->umask);
	if (!S_ISLNK(attr->st_mode) || !appearance_rewrites_links(appearance))
		return;
	g_autofree char *target = NULL;
	if (!symlink_read(fs, entry->ino, &target))
		attr->st_size = (off_t)strlen(target);
	entry->attr_timeout = entry->entry_timeout = 0;
}

bool fs_entry(const struct fs *fs, uint64_t ino, int64_t good_for, struct fuse_entry_param *entry)
{
	struct attr attr;
	double timeout = (double)good_for / SECOND;
	*entry = (struct fuse_entry_param){.attr_timeout = timeout, .entry_timeout = timeout};
	if (!ino || !view_attr(fs->log, ino, &attr))
		return false;
	if (inodes_must_hide_size(fs->inodes, ino, attr.size))
		entry->attr_timeout = 0;
	attr.size = inodes_show_size(fs->inodes, ino, attr.size);
	entry->ino = ino;
	entry->attr = (struct stat){
		.st_ino = ino,
		.st_mode = attr.mode,
		.st_nlink = attr.nlink,
		.st_uid = fs->parts.uid,
		.st_gid = fs->parts.gid,
		.st_size = (off_t)attr.size,
		.st_blksize = PREFERRED_IO_SIZE,
		.st_blocks = (blkcnt_t)attr.blocks,
		.st_atim = clock_to_timespec(attr.atime),
		.st_mtim = clock_to_timespec(attr.mtime),
		.st_ctim = clock_to_timespec(attr.ctime),
	};
	apply_appearance(fs, entry);
	return true;
}

bool fs_named_entry(struct fs *fs, uint64_t ino, int64_t good_for, struct fuse_entry_param *entry)
{
	oplog_note_name(fs->log, ino);
	return fs_entry(fs, ino, good_for, entry);
}

bool fs_knows_folder(const struct fs *fs, uint64_t ino)
{
	struct attr attr;
	return inodes_is_known(fs->inodes, ino) && view_attr(fs->log, ino, &attr) && S_ISDIR(attr.mode);
}

/* With no such node, the kernel caches that the name does not exist. */
int fs_reply_entry(struct fs_request *request, uint64_t ino, int64_t good_for)
{
	struct fuse_entry_param entry;
	bool found = fs_named_entry(request->fs, ino, good_for, &entry);
	if (state_is_broken(request->fs->parts.db))
		return -EIO;
	if (!fuse_reply_entry(request->req, &entry) && found)
		inodes_remember(request->fs->inodes, ino);
	return 0;
}

int fs_reply_attr(struct fs_request *request, int64_t good_for)
{
	struct fuse_entry_param entry;
	if (!fs_entry(request->fs, request->ino, notifier_is_entered(request->fs->notifier) ? good_for : 0,
		      &entry))
		return -ESTALE;
	fuse_reply_attr(request->req, &entry.attr, entry.attr_timeout);
	return 0;
}

static int try_lookup(struct fs_request *request)
{
	const struct dir_entry *entry = &request->from;
	if (strlen(entry->name) > NAME_LENGTH_MAX)
		return -ENAMETOOLONG;
	int64_t good_for;
	int outcome = request_need_listing(request, entry->folder, &good_for);
	if (outcome)
		return outcome;
	good_for = events_limit_lifetime(request->fs->events, entry->folder, entry->name, good_for);
	uint64_t ino = view_child(request->fs->log, entry->folder, entry->name, VIEW_ALL), named = ino;
	if (symlink_follow(request, entry->folder, &ino))
		return WAITING;
	/* Nothing tells the kernel when a followed link comes to lead elsewhere. */
	return fs_reply_entry(request, ino, ino == named ? good_for : 0);
}

static void on_lookup(fuse_req_t req, fuse_ino_t folder, const char *name)
{
	if (shrinks_answer_lookup(((struct fs *)fuse_req_userdata(req))->shrinks, req, name))
		return;
	struct fs_request *request = request_new(req, try_lookup);
	notifier_enter(request->fs->notifier);
	request->from = dir_entry_copy(folder, name);
	request_try(request);
}

static void on_forget(fuse_req_t req, fuse_ino_t ino, uint64_t count)
{
	struct fs *fs = fuse_req_userdata(req);
	if (inodes_forget(fs->inodes, ino, count))
		oplog_drop_unlogged(fs->log, ino);
	fuse_reply_none(req);
}

static int try_getattr(struct fs_request *request)
{
	int64_t good_for;
	int outcome = request_need_node(request, request->ino, &good_for);
	return outcome ? outcome : fs_reply_attr(request, good_for);
}

static void on_getattr(fuse_req_t req, fuse_ino_t ino, G_GNUC_UNUSED struct fuse_file_info *file)
{
	struct fs_request *request = request_new(req, try_getattr);
	request->ino = ino;
	request_try(request);
}

void names_register(struct fuse_lowlevel_ops *ops)
{
	ops->lookup = on_lookup;
	ops->forget = on_forget;
	ops->getattr = on_getattr;
}
