/* Sparse files: finding holes with lseek, and making them with fallocate. */
#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#include "client-proxy/fuse/internal.h"
#include "client-proxy/writeback/open_write.h"
#include "client-proxy/writeback/view.h"

enum { MAP_WAITS_MAX = 16 }; /* a file may never stop changing */

/* A version that is stale stays so until the callback comes, so ask for the listing and do not just repeat.
 */
static void on_mapped(void *context, int error)
{
	struct fs_request *request = context;
	const struct fs_parts *parts = &request->fs->parts;
	uint64_t folder = error == -ESTALE ? mirror_parent(parts->db, request->mapped_ino) : 0;
	if (error && error != -ESTALE)
		request->waits = MAP_WAITS_MAX;
	if (folder)
		lister_fetch(parts->lister, folder, request_try, request);
	else
		request_try(request);
}

int sparse_seek(struct fs_request *request, uint64_t ino, bool for_data, uint64_t *offset)
{
	struct fs *fs = request->fs;
	if (view_seek(fs->log, ino, for_data, request->waits < MAP_WAITS_MAX, offset))
		return 0;
	request->waits++;
	request->mapped_ino = ino;
	if (!link_is_up(fs->link) && link_may_return(fs->link))
		link_await(fs->link, request_try, request);
	else
		holes_map(content_holes(fs->parts.content), ino, *offset, true, on_mapped, request);
	return WAITING;
}

/*
 * What a program has stored through mmap may still be only in the kernel's pages, and a copy that skipped it
 * as a hole would lose it. Invalidating the pages makes the kernel write them to us first.
 */
static int need_mapped_writes(struct fs_request *request)
{
	struct fs *fs = request->fs;
	const struct inode *inode = inodes_find(fs->inodes, request->ino);
	if (!inode || !inode->read_write_opens || request->pages_written)
		return 0;
	request->pages_written = true;
	notifier_node(fs->notifier, request->ino, true);
	notifier_flush(fs->notifier, request->ino, request_try, request);
	return WAITING;
}

static int try_seek(struct fs_request *request)
{
	struct fs *fs = request->fs;
	struct attr attr;
	if (!view_attr(fs->log, request->ino, &attr) || request->offset >= attr.size)
		return -ENXIO;
	bool for_data = request->flags == SEEK_DATA;
	uint64_t found = request->offset;
	if (sparse_seek(request, request->ino, for_data, &found))
		return WAITING;
	bool shows_hole = for_data ? found > request->offset : found < attr.size;
	if (shows_hole && need_mapped_writes(request))
		return WAITING;
	if (for_data && found >= attr.size)
		return -ENXIO;
	fuse_reply_lseek(request->req, (off_t)found);
	return 0;
}

/* The kernel handles every `whence` but SEEK_DATA and SEEK_HOLE itself. */
static void on_lseek(fuse_req_t req, fuse_ino_t ino, off_t offset, int whence,
		     G_GNUC_UNUSED struct fuse_file_info *file)
{
	struct fs_request *request = request_new(req, try_seek);
	request->ino = ino;
	request->offset = offset;
	request->flags = whence;
	request_try(request);
}

/*
 * Space cannot be set aside on the desktop from here. So allocating only sets the size, and zeroing a range
 * punches it. The kernel drops its own pages of the range.
 */
int sparse_allocate(struct fs *fs, uint64_t ino, int mode, struct extent range)
{
	struct attr attr;
	if (!view_attr(fs->log, ino, &attr))
		return -ESTALE;
	bool extends = !(mode & FALLOC_FL_KEEP_SIZE);
	int error = extends && attr.size < range.end ? open_write_truncate(fs->log, ino, range.end) : 0;
	if (!error && extends)
		inodes_extend(fs->inodes, ino, range.end);
	if (!error && mode & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE) && range.start < attr.size)
		error = open_write_zero(fs->log, ino, range);
	return error;
}

static void on_fallocate(fuse_req_t req, fuse_ino_t ino, int mode, off_t offset, off_t length,
			 G_GNUC_UNUSED struct fuse_file_info *file)
{
	struct fs *fs = fuse_req_userdata(req);
	bool is_known = !(mode & ~(FALLOC_FL_KEEP_SIZE | FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE));
	int error = is_known ? fs_check_writable(fs) : -EOPNOTSUPP;
	fuse_reply_err(
		req,
		-(error ? error : sparse_allocate(fs, ino, mode, (struct extent){offset, offset + length})));
}

void sparse_register(struct fuse_lowlevel_ops *ops)
{
	ops->lseek = on_lseek;
	ops->fallocate = on_fallocate;
}
