/* Writing to files, and what close and fsync promise about it. */
#include <errno.h>
#include <fcntl.h>

#include "client-proxy/fuse/internal.h"
#include "client-proxy/writeback/locked_changes.h"
#include "client-proxy/writeback/open_write.h"
#include "client-proxy/writeback/overtake.h"
#include "client-proxy/writeback/unsent.h"
#include "client-proxy/writeback/view.h"

static bool fits(const struct fs_request *request, uint64_t growth, uint64_t limit)
{
	const struct oplog *log = request->fs->log;
	return unsent_bytes(log) + growth <= limit ||
	       unsent_bytes(log) - open_write_superseded(log, request->ino) + growth <= limit;
}

/*
 * Nothing is sent until the locks are reclaimed, and that may wait for the kernel to drop the very page that
 * is being written. A mapped page may even exceed the room, since refusing it would lose its data.
 */
static bool must_not_wait(const struct fs_request *request, uint64_t growth, uint64_t room)
{
	return locked_changes_are_paused(request->fs->log) &&
	       (request->file.writepage || (link_is_up(request->fs->link) && fits(request, growth, room)));
}

int request_need_room(struct fs_request *request, uint64_t growth)
{
	struct fs *fs = request->fs;
	uint64_t room = cache_room(fs->parts.cache);
	if (!growth || !unsent_bytes(fs->log) || fits(request, growth, room / 4 * 3) ||
	    must_not_wait(request, growth, room))
		return 0;
	if (link_is_up(fs->link) || link_may_return(fs->link)) {
		if (!request->mark || sender_reached(fs->parts.sender, request->mark) != -EAGAIN) {
			open_write_save_all(fs->log, 0);
			request->mark = sender_mark(fs->parts.sender);
		}
		if (sender_reached(fs->parts.sender, request->mark) == -EAGAIN)
			return request_await_sender(request);
	}
	return fits(request, growth, room) ? 0 : -ENOSPC;
}

int request_need_room_to_rewrite(struct fs_request *request, uint64_t size)
{
	struct oplog *log = request->fs->log;
	size = MIN(size, CHUNK_SIZE);
	int outcome = size ? request_need_room(request, open_write_growth(log, request->ino, 0, size)) : 0;
	return outcome || !size || cache_make_disk_room(request->fs->parts.cache, size) ? outcome : -ENOSPC;
}

static int write_data(struct fs_request *request, const void *data)
{
	struct fs *fs = request->fs;
	uint64_t offset = request->offset;
	struct attr attr;
	/* The kernel's idea of the end may be older than the desktop's last change. */
	if (request->file.flags & O_APPEND && !request->file.writepage &&
	    view_attr(fs->log, request->ino, &attr))
		offset = attr.size;
	int outcome = fs_check_writable(fs);
	if (outcome ||
	    (outcome = request_need_room(request,
					 open_write_growth(fs->log, request->ino, offset, request->size))) ||
	    (outcome = open_write_add(fs->log, request->ino, offset, data, request->size)))
		return outcome;
	inodes_extend(fs->inodes, request->ino, offset + request->size);
	fuse_reply_write(request->req, request->size);
	if (offset != request->offset)
		notifier_node(fs->notifier, request->ino, true);
	return 0;
}

static int try_write(struct fs_request *request)
{
	return write_data(request, request->data);
}

static void on_write(fuse_req_t req, fuse_ino_t ino, const char *data, size_t size, off_t offset,
		     struct fuse_file_info *file)
{
	struct fs_request *request = request_new(req, try_write);
	request->ino = ino;
	request->size = size;
	request->offset = offset;
	request->file = *file;
	int outcome = write_data(request, data);
	if (outcome == WAITING)
		request->data = g_memdup2(data, size);
	else
		request_end(request, outcome);
}

static int try_finish(struct fs_request *request)
{
	struct fs *fs = request->fs;
	if (fs->values->write_policy == WRITE_THROUGH) {
		if (!request->mark)
			request->mark = sender_mark(fs->parts.sender);
		int error = sender_reached(fs->parts.sender, request->mark);
		if (error == -EAGAIN)
			return request_await_sender(request);
		/* Other files' unsent changes are no reason to fail this call. */
		if (error == -EHOSTUNREACH && !unsent_may_concern(fs->log, request->ino))
			error = 0;
		if (error || (error = unsent_error(fs->log, request->ino, request->mark)))
			return error;
	}
	fuse_reply_err(request->req, 0);
	return 0;
}

static void on_logged(void *request, int error)
{
	if (error)
		request_end(request, error == -EUCLEAN ? -EIO : error);
	else
		request_try(request);
}

static struct fs_request *save_for_request(fuse_req_t req, fuse_ino_t ino)
{
	struct fs_request *request = request_new(req, try_finish);
	request->ino = ino;
	open_write_save(request->fs->log, ino);
	return request;
}

/* Comes with the close of every copy of a descriptor, not only with the last. */
static void on_flush(fuse_req_t req, fuse_ino_t ino, struct fuse_file_info *file)
{
	struct fs *fs = fuse_req_userdata(req);
	files_flush(fs, file);
	bool changes = files_may_change(file);
	struct fs_request *request = changes ? save_for_request(req, ino) : request_new(req, request_succeed);
	int error = changes ? db_commit(fs->parts.db) : 0;
	if (!lock_requests_flush(fs, ino, file->lock_owner, error ? NULL : request) || error)
		on_logged(request, error);
}

static void on_fsync(fuse_req_t req, fuse_ino_t ino, G_GNUC_UNUSED int data_only,
		     G_GNUC_UNUSED struct fuse_file_info *file)
{
	struct fs *fs = fuse_req_userdata(req);
	open_write_confirm(fs->log, ino);
	struct fs_request *request = save_for_request(req, ino);
	overtake_forbid(fs->log, ino);
	/* If the lock is lost, others take over from what has arrived. So a journal must not be merged away.
	 */
	if (locked_changes_has(fs->log, ino))
		sender_mark(fs->parts.sender);
	oplog_sync(fs->log, on_logged, request);
}

static void on_fsyncdir(fuse_req_t req, fuse_ino_t ino, int data_only, struct fuse_file_info *file)
{
	struct fs *fs = fuse_req_userdata(req);
	open_write_save_all(fs->log, ino);
	on_fsync(req, ino, data_only, file);
}

void writes_register(struct fuse_lowlevel_ops *ops)
{
	ops->write = on_write;
	ops->flush = on_flush;
	ops->fsync = on_fsync;
	ops->fsyncdir = on_fsyncdir;
}
