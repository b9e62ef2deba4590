/* Changing names and attributes. Each change is committed before its reply, so that it survives a kill. */
#include <errno.h>
#include <linux/fs.h>

#include "client-proxy/fuse/internal.h"
#include "client-proxy/writeback/desktop_rules.h"
#include "client-proxy/writeback/edit.h"
#include "client-proxy/writeback/open_write.h"
#include "client-proxy/writeback/view.h"

/* Returns 0, -ENOSPC or -EIO. */
static int commit(const struct fs *fs)
{
	int error = db_commit(fs->parts.db);
	return state_is_broken(fs->parts.db) ? -EIO : error;
}

int fs_check_writable(const struct fs *fs)
{
	if (link_welcome(fs->link)->read_only)
		return -EROFS;
	return db_error(fs->parts.db) ? commit(fs) : 0;
}

static int prepare(struct fs_request *request, uint64_t folder, int64_t *good_for)
{
	int error = fs_check_writable(request->fs);
	return error ? error : request_need_listing(request, folder, good_for);
}

static uint64_t occupant(const struct fs_request *request, const struct dir_entry *entry)
{
	return view_child(request->fs->log, entry->folder, entry->name, VIEW_ALL);
}

/* Whether a folder is empty is known only from its own listing. */
static int need_inside(struct fs_request *request, uint64_t ino)
{
	return request_need_listing(request, ino, NULL);
}

int fs_commit_change(const struct fs_request *request, uint64_t victim)
{
	const struct fs *fs = request->fs;
	int error = commit(fs);
	if (!error)
		return 0;
	if (request->from.name)
		notifier_name(fs->notifier, request->from.folder, request->from.name, false);
	if (request->to.name)
		notifier_name(fs->notifier, request->to.folder, request->to.name, false);
	notifier_node(fs->notifier, request->ino, true);
	notifier_node(fs->notifier, victim, false);
	return error;
}

static int reply_done(struct fs_request *request, uint64_t victim)
{
	int error = fs_commit_change(request, victim);
	if (!error)
		fuse_reply_err(request->req, 0);
	return error;
}

/* Makes a node, or with `ino` a further name for one. */
static int try_make(struct fs_request *request)
{
	struct oplog *log = request->fs->log;
	int64_t good_for;
	int outcome = prepare(request, request->to.folder, &good_for);
	if (!outcome && request->ino)
		outcome = edit_link(log, request->ino, &request->to);
	else if (!outcome)
		outcome = edit_create(log, &request->to, request->mode, request->data, false, &request->ino);
	if (outcome || (outcome = fs_commit_change(request, 0)))
		return outcome;
	return fs_reply_entry(request, request->ino, good_for);
}

static void make(fuse_req_t req, fuse_ino_t folder, const char *name, mode_t mode, const char *target,
		 fuse_ino_t ino)
{
	struct fs_request *request = request_new(req, try_make);
	request->to = dir_entry_copy(folder, name);
	request->mode = mode;
	request->data = g_strdup(target);
	request->ino = ino;
	request_try(request);
}

static void on_mknod(fuse_req_t req, fuse_ino_t folder, const char *name, mode_t mode,
		     G_GNUC_UNUSED dev_t device)
{
	make(req, folder, name, mode, NULL, 0);
}

static void on_mkdir(fuse_req_t req, fuse_ino_t folder, const char *name, mode_t mode)
{
	make(req, folder, name, S_IFDIR | (mode & ALLPERMS), NULL, 0);
}

static void on_symlink(fuse_req_t req, const char *target, fuse_ino_t folder, const char *name)
{
	make(req, folder, name, S_IFLNK | ACCESSPERMS, target, 0);
}

static void on_link(fuse_req_t req, fuse_ino_t ino, fuse_ino_t folder, const char *name)
{
	const struct fs *fs = fuse_req_userdata(req);
	if (fs->parts.appearance.disable_hardlink)
		fuse_reply_err(req, ENOSYS);
	else
		make(req, folder, name, 0, NULL, ino);
}

static int try_remove(struct fs_request *request)
{
	int outcome = prepare(request, request->from.folder, NULL);
	if (outcome)
		return outcome;
	uint64_t victim = occupant(request, &request->from);
	if (S_ISDIR(request->mode) && (outcome = need_inside(request, victim)))
		return outcome;
	outcome = edit_remove(request->fs->log, &request->from, S_ISDIR(request->mode));
	return outcome ? outcome : reply_done(request, victim);
}

static void remove_name(fuse_req_t req, fuse_ino_t folder, const char *name, mode_t type)
{
	struct fs_request *request = request_new(req, try_remove);
	request->from = dir_entry_copy(folder, name);
	request->mode = type;
	request_try(request);
}

static void on_unlink(fuse_req_t req, fuse_ino_t folder, const char *name)
{
	remove_name(req, folder, name, S_IFREG);
}

static void on_rmdir(fuse_req_t req, fuse_ino_t folder, const char *name)
{
	remove_name(req, folder, name, S_IFDIR);
}

static int try_rename(struct fs_request *request)
{
	if (request->flags & ~(RENAME_NOREPLACE | RENAME_EXCHANGE))
		return -EINVAL;
	int outcome = prepare(request, request->from.folder, NULL);
	if (!outcome)
		outcome = request_need_listing(request, request->to.folder, NULL);
	if (outcome)
		return outcome;
	uint64_t victim = occupant(request, &request->to);
	if (request->flags & RENAME_EXCHANGE)
		outcome = edit_exchange(request->fs->log, &request->from, &request->to);
	else if (!(outcome = need_inside(request, victim)))
		outcome = edit_rename(request->fs->log, &request->from, &request->to, !request->flags);
	return outcome ? outcome : reply_done(request, victim);
}

static void on_rename(fuse_req_t req, fuse_ino_t folder, const char *name, fuse_ino_t new_folder,
		      const char *new_name, unsigned flags)
{
	struct fs_request *request = request_new(req, try_rename);
	request->from = dir_entry_copy(folder, name);
	request->to = dir_entry_copy(new_folder, new_name);
	request->flags = flags;
	request_try(request);
}

static int set_attributes(struct fs_request *request)
{
	unsigned set = request->flags;
	struct attr attr = {
		.mode = request->attr.st_mode,
		.atime = set & FUSE_SET_ATTR_ATIME_NOW ? clock_wall()
						       : clock_from_timespec(request->attr.st_atim),
		.mtime = set & FUSE_SET_ATTR_MTIME_NOW ? clock_wall()
						       : clock_from_timespec(request->attr.st_mtim),
	};
	uint8_t flags = (set & FUSE_SET_ATTR_MODE ? CHANGE_SET_MODE : 0) |
			(set & FUSE_SET_ATTR_ATIME ? CHANGE_SET_ATIME : 0) |
			(set & FUSE_SET_ATTR_MTIME ? CHANGE_SET_MTIME : 0);
	/* `touch` sets both times to the present, and a truncation the mtime. */
	if (set & FUSE_SET_ATTR_MTIME_NOW && set & (FUSE_SET_ATTR_ATIME_NOW | FUSE_SET_ATTR_SIZE))
		flags |= CHANGE_TIMES_NOW;
	return flags ? edit_setattr(request->fs->log, request->ino, flags, &attr) : 0;
}

/* A chown clears a file's set-id bits, and with killpriv.h the kernel leaves that to us. */
static void clear_set_id_at_chown(struct fs_request *request)
{
	struct attr attr;
	if (!(request->flags & (FUSE_SET_ATTR_UID | FUSE_SET_ATTR_GID)) ||
	    request->flags & FUSE_SET_ATTR_MODE || !view_attr(request->fs->log, request->ino, &attr) ||
	    S_ISDIR(attr.mode))
		return;
	request->attr.st_mode = attr.mode & ~(S_ISUID | (attr.mode & S_IXGRP ? S_ISGID : 0));
	request->flags |= request->attr.st_mode != attr.mode ? FUSE_SET_ATTR_MODE : 0;
}

/* Every file appears to be the mounting user's, so a chown can only confirm that. */
static int try_setattr(struct fs_request *request)
{
	struct fs *fs = request->fs;
	int64_t good_for;
	int outcome = fs_check_writable(fs);
	if (outcome || (outcome = request_need_node(request, request->ino, &good_for)))
		return outcome;
	if ((request->flags & FUSE_SET_ATTR_UID && request->attr.st_uid != fs->parts.uid) ||
	    (request->flags & FUSE_SET_ATTR_GID && request->attr.st_gid != fs->parts.gid))
		return -EPERM;
	clear_set_id_at_chown(request);
	if (request->flags & FUSE_SET_ATTR_SIZE && !request->has_file &&
	    (outcome = desktop_allows_write(fs->log, request->ino)))
		return outcome;
	if (request->flags & FUSE_SET_ATTR_SIZE)
		outcome = request->has_file
				  ? files_truncate(fs, &request->file, request->attr.st_size)
				  : open_write_truncate(fs->log, request->ino, request->attr.st_size);
	if (outcome || (outcome = set_attributes(request)))
		return outcome;
	if (request->flags & FUSE_SET_ATTR_SIZE)
		inodes_truncate(fs->inodes, request->ino, request->attr.st_size);
	if (request->flags & FUSE_SET_ATTR_SIZE && !request->has_file) {
		open_write_confirm(fs->log, request->ino);
		open_write_save(fs->log, request->ino);
	}
	if (!open_write_of(fs->log, request->ino) && (outcome = fs_commit_change(request, 0)))
		return outcome;
	return fs_reply_attr(request, good_for);
}

static void on_setattr(fuse_req_t req, fuse_ino_t ino, struct stat *attr, int to_set,
		       struct fuse_file_info *file)
{
	struct fs_request *request = request_new(req, try_setattr);
	request->ino = ino;
	request->attr = *attr;
	request->flags = to_set;
	request->has_file = file;
	if (file)
		request->file = *file;
	request_try(request);
}

void changes_register(struct fuse_lowlevel_ops *ops)
{
	ops->mknod = on_mknod;
	ops->mkdir = on_mkdir;
	ops->symlink = on_symlink;
	ops->link = on_link;
	ops->unlink = on_unlink;
	ops->rmdir = on_rmdir;
	ops->rename = on_rename;
	ops->setattr = on_setattr;
}
