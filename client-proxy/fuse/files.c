/* Opening, reading and releasing files. */
#include <errno.h>
#include <fcntl.h>

#include "client-proxy/fuse/internal.h"
#include "client-proxy/fuse/open_files.h"
#include "client-proxy/writeback/desktop_rules.h"
#include "client-proxy/writeback/edit.h"
#include "client-proxy/writeback/holds.h"
#include "client-proxy/writeback/open_write.h"
#include "client-proxy/writeback/unsent.h"
#include "client-proxy/writeback/view.h"

enum { PURGE_WAITS_MAX = 4 }; /* a file may never stop growing */

struct open_file {
	uint64_t ino, size;
	struct read_stream stream;
	int64_t emptied;      /* the token from open_write_empty, or 0 */
	int opener;	      /* the thread that opened it */
	bool changes;	      /* it is open for writing, or was opened with O_TRUNC */
	bool read_write;      /* it was opened with O_RDWR */
	bool tier_unreported; /* staging has heard of the open, but not yet of where the data came from */
	bool never_cache;     /* a path rule forbids caching the file */
};

static struct open_file *handle_of(const struct fuse_file_info *file)
{
	return (struct open_file *)(uintptr_t)file->fh;
}

int files_opener(const struct fuse_file_info *file)
{
	return handle_of(file)->opener;
}

bool files_may_change(const struct fuse_file_info *file)
{
	return handle_of(file)->changes;
}

int files_truncate(struct fs *fs, const struct fuse_file_info *file, uint64_t size)
{
	struct open_file *handle = handle_of(file);
	return size ? open_write_truncate(fs->log, handle->ino, size)
		    : open_write_empty(fs->log, handle->ino, &handle->emptied);
}

/* Waiting for RELEASE would lose the truncation if we were killed just after close returned. */
void files_flush(struct fs *fs, const struct fuse_file_info *file)
{
	const struct open_file *handle = handle_of(file);
	if (handle->emptied && oplog_deferred(fs->log, handle->ino) &&
	    process_tree_has_closed(handle->opener, handle->ino))
		open_write_close(fs->log, handle->ino, handle->emptied);
}

static void close_handle(struct fs *fs, struct open_file *handle)
{
	open_write_close(fs->log, handle->ino, handle->emptied);
	if (handle->changes && open_write_of(fs->log, handle->ino)) {
		open_write_save(fs->log, handle->ino);
		db_commit(fs->parts.db);
	}
	if (fs->locks)
		locks_close(fs->locks, handle->ino, (uintptr_t)handle);
	if (handle->tier_unreported)
		hoard_served(fs->parts.hoard, handle->ino, handle->size, TIER_CACHE, 0);
	readahead_end(fs->readahead, &handle->stream);
	struct inode *inode = inodes_find(fs->inodes, handle->ino);
	inode->read_write_opens -= handle->read_write;
	if (!--inode->opens) {
		holds_release(fs->log, inode);
		inode->became_copy = false;
		inodes_free_if_unused(fs->inodes, inode);
		if (handle->never_cache) {
			content_evict(fs->parts.content, handle->ino);
			notifier_node(fs->notifier, handle->ino, true);
		}
	}
	g_hash_table_remove(fs->handles, handle);
	g_free(handle);
}

static struct open_file *open_handle(struct fs_request *request, bool changes, uint64_t size)
{
	struct fs *fs = request->fs;
	struct open_file *handle = g_new(struct open_file, 1);
	*handle = (struct open_file){
		.ino = request->ino, .changes = changes, .opener = fuse_req_ctx(request->req)->pid};
	g_hash_table_insert(fs->handles, handle, (void *)g_free);
	struct inode *inode = inodes_use(fs->inodes, request->ino);
	if (!inode->opens++)
		inode->shown = size;
	inode->longest = MAX(inode->longest, size);
	handle->read_write = (request->file.flags & O_ACCMODE) == O_RDWR;
	inode->read_write_opens += handle->read_write;
	if ((request->file.flags & O_ACCMODE) != O_WRONLY)
		holds_note_open(fs->log, inode, size);
	request->file.fh = (uintptr_t)handle;
	request->file.noflush = !changes && !fs->locks; /* only FLUSH says that a process's locks end */
	request->file.keep_cache = !inode->purges;
	return handle;
}

/* ESTALE makes the kernel look the name up again: it leads to another file by now, or to none. */
static int check_openable(const struct fs *fs, uint64_t ino, int flags, struct attr *attr)
{
	const struct inode *inode = inodes_find(fs->inodes, ino);
	if (!view_attr(fs->log, ino, attr) ||
	    (!attr->nlink && !(inode && inode->unlinked) && !unsent_affects(fs->log, ino)))
		return -ESTALE;
	return attr->flags & ATTR_UNREADABLE && (flags & O_ACCMODE) != O_WRONLY ? -EACCES : 0;
}

/* A new reader must not get the new content cut off at the old size. */
static int need_true_size(struct fs_request *request, uint64_t size)
{
	struct fs *fs = request->fs;
	if (!inodes_must_hide_size(fs->inodes, request->ino, size) || request->waits++ >= PURGE_WAITS_MAX)
		return 0;
	notifier_flush(fs->notifier, request->ino, request_try, request);
	return WAITING;
}

static int try_open(struct fs_request *request)
{
	struct fs *fs = request->fs;
	uint64_t ino = request->ino;
	int flags = request->file.flags;
	bool changes = (flags & O_ACCMODE) != O_RDONLY || flags & O_TRUNC;
	unsigned rules = content_rules(fs->parts.content, ino);
	if (rules & ALWAYS_REVALIDATE && link_is_up(fs->link) && !request->waits++) {
		lister_fetch(fs->parts.lister, mirror_parent(fs->parts.db, ino), request_try, request);
		return WAITING;
	}
	struct attr attr;
	int64_t good_for, emptied = 0;
	int outcome = changes ? fs_check_writable(fs) : 0;
	if (outcome || (outcome = request_need_node(request, ino, &good_for)) ||
	    (outcome = check_openable(fs, ino, flags, &attr)) ||
	    (changes && (outcome = desktop_allows_write(fs->log, ino))) ||
	    (outcome = need_true_size(request, attr.size)) ||
	    (flags & O_TRUNC && ((outcome = request_need_room_to_rewrite(request, attr.size)) ||
				 (outcome = open_write_empty(fs->log, ino, &emptied)))))
		return outcome;

	struct open_file *handle = open_handle(request, changes, flags & O_TRUNC ? 0 : attr.size);
	if (flags & O_TRUNC)
		inodes_truncate(fs->inodes, ino, 0);
	handle->size = attr.size;
	handle->emptied = emptied;
	handle->never_cache = rules & NEVER_CACHE;
	handle->tier_unreported = attr.id && !(flags & O_TRUNC) && (flags & O_ACCMODE) != O_WRONLY;
	inodes_mark_paged(fs->inodes, ino);
	if (handle->tier_unreported)
		edit_note_reader(fs->log, ino, attr.size);
	int pid = fuse_req_ctx(request->req)->pid;
	bool lost = fuse_reply_open(request->req, &request->file);
	if (attr.id)
		hoard_opened(fs->parts.hoard, ino, attr.size, pid);
	if (lost)
		close_handle(fs, handle);
	return 0;
}

static void on_open(fuse_req_t req, fuse_ino_t ino, struct fuse_file_info *file)
{
	struct fs_request *request = request_new(req, try_open);
	request->ino = ino;
	request->file = *file;
	request_try(request);
}

static int try_create(struct fs_request *request)
{
	struct fs *fs = request->fs;
	int64_t good_for;
	int outcome = fs_check_writable(fs);
	if (outcome || (outcome = request_need_listing(request, request->to.folder, &good_for)))
		return outcome;
	if (!(request->file.flags & O_EXCL) &&
	    view_child(fs->log, request->to.folder, request->to.name, VIEW_ALL))
		return -ESTALE;
	outcome = edit_create(fs->log, &request->to, S_IFREG | (request->mode & ALLPERMS), NULL, true,
			      &request->ino);
	if (outcome)
		return outcome;
	struct fuse_entry_param entry;
	fs_entry(fs, request->ino, good_for, &entry);
	struct open_file *handle = open_handle(request, true, 0);
	if (fuse_reply_create(request->req, &entry, &request->file)) {
		close_handle(fs, handle);
		return 0;
	}
	inodes_remember(fs->inodes, request->ino);
	inodes_mark_paged(fs->inodes, request->ino);
	return 0;
}

static void on_create(fuse_req_t req, fuse_ino_t folder, const char *name, mode_t mode,
		      struct fuse_file_info *file)
{
	struct fs_request *request = request_new(req, try_create);
	request->to = dir_entry_copy(folder, name);
	request->mode = mode;
	request->file = *file;
	request_try(request);
}

void files_note_read(const struct fs_request *request, const struct fuse_file_info *file,
		     const struct file_slice *slice)
{
	struct hoard *hoard = request->fs->parts.hoard;
	struct open_file *handle = handle_of(file);
	if (handle->tier_unreported)
		hoard_served(hoard, handle->ino, handle->size, slice->tier, clock_now() - request->started);
	handle->tier_unreported = false;
	hoard_read(hoard, handle->ino, slice->tier, slice->size);
}

void files_read(struct fs *fs, const struct fuse_file_info *file, uint64_t offset, size_t size,
		void (*done)(void *context, int error, const struct file_slice *slice), void *context)
{
	struct open_file *handle = handle_of(file);
	uint64_t ino = handle->ino;
	struct attr attr;
	mirror_attr(fs->parts.db, ino, &attr);
	uint64_t end = view_needs(fs->log, ino, (struct extent){0, attr.size}).end;
	/* Some file systems count no blocks at all. */
	uint64_t data_size = attr.blocks && attr.blocks < end / 512 ? attr.blocks * 512 : end;
	unsigned flags = readahead_note(fs->readahead, &handle->stream, data_size, offset, size);
	hoard_reading(fs->parts.hoard, ino, attr.size, offset);
	view_read(fs->log, ino, offset, size, flags, done, context);
	if (end)
		readahead_prefetch(fs->readahead, &handle->stream, ino, end);
}

static void read_data(void *context);

static void on_data(void *context, int error, const struct file_slice *slice)
{
	struct fs_request *request = context;
	struct fs *fs = request->fs;
	if (!error && request->req)
		error = shrinks_check_read(fs->shrinks, request, slice->size, read_data);
	if (error == WAITING)
		return;
	if (!error && request->req) {
		fuse_reply_buf(request->req, (const char *)slice->data, slice->size);
		files_note_read(request, &request->file, slice);
		if (slice->unstable)
			notifier_node(fs->notifier, request->ino, true);
	}
	request_end(request, error);
}

static void read_data(void *context)
{
	struct fs_request *request = context;
	if (request->req)
		files_read(request->fs, &request->file, request->offset, request->size, on_data, request);
	else
		request_end(request, 0);
}

static void on_read(fuse_req_t req, fuse_ino_t ino, size_t size, off_t offset, struct fuse_file_info *file)
{
	struct fs_request *request = request_new(req, NULL);
	request->ino = ino;
	request->file = *file;
	request->offset = offset;
	request->size = size;
	request->started = clock_now();
	read_data(request);
}

static void on_release(fuse_req_t req, G_GNUC_UNUSED fuse_ino_t ino, struct fuse_file_info *file)
{
	close_handle(fuse_req_userdata(req), handle_of(file));
	fuse_reply_err(req, 0);
}

void files_register(struct fuse_lowlevel_ops *ops)
{
	ops->open = on_open;
	ops->create = on_create;
	ops->read = on_read;
	ops->release = on_release;
}
