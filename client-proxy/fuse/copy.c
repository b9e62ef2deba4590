/*
 * copy_file_range within the mount. The data is read through the view and written to the log like any other,
 * so it is as safe as a write. The log is also told where it came from (copies.h), so it need not be
 * uploaded. A hole in the source becomes a hole in the destination.
 */
#include <errno.h>
#include <fcntl.h>

#include "client-proxy/fuse/internal.h"
#include "client-proxy/writeback/copies.h"
#include "client-proxy/writeback/open_write.h"
#include "client-proxy/writeback/view.h"

/* Other requests get their turn after each step. */
enum { STEP_SIZE = 4 * CHUNK_SIZE, COPY_SIZE_MAX = 0x7ffff000 /* as for read and write */ };

/* The request's `data`. Its `ino`, `offset` and `size` are those of the destination. */
struct file_copy {
	struct fuse_file_info source_file;
	uint64_t source, source_offset;
	size_t done;
	struct timer next_step;
};

/* Like a write, a copy that has made progress reports that and not its error. */
static void finish(struct fs_request *request, int error)
{
	const struct file_copy *copy = request->data;
	if (request->req && (copy->done || !error))
		fuse_reply_write(g_steal_pointer(&request->req), copy->done);
	request_end(request, error);
}

static void end_step(struct fs_request *request, size_t size, int error)
{
	struct file_copy *copy = request->data;
	copy->done += error ? 0 : size;
	request->has_written |= !error;
	if (error || copy->done == request->size)
		finish(request, error);
	else
		timer_start(&copy->next_step, request->fs->loop, 0, request_try, request);
}

/* Whether the next step may be written. If not, the request waits, or it has ended. */
static bool may_write(struct fs_request *request, size_t size)
{
	const struct file_copy *copy = request->data;
	uint64_t growth =
		open_write_growth(request->fs->log, request->ino, request->offset + copy->done, size);
	int outcome = fs_check_writable(request->fs);
	if (!outcome)
		outcome = request_need_room(request, growth);
	if (outcome < 0)
		finish(request, outcome);
	return !outcome;
}

static int write_slice(struct fs_request *request, const struct file_slice *slice)
{
	struct fs *fs = request->fs;
	const struct file_copy *copy = request->data;
	struct extent range = {request->offset + copy->done, request->offset + copy->done + slice->size};
	struct attr source;
	bool is_known = view_attr(fs->log, copy->source, &source) && !slice->unstable;
	int error = open_write_add(fs->log, request->ino, range.start, slice->data, slice->size);
	if (error)
		return error;
	if (is_known)
		copies_note(fs->log, request->ino,
			    &(struct copied_range){range, copy->source, copy->source_offset + copy->done,
						   source.mtime});
	inodes_extend(fs->inodes, request->ino, range.end);
	return 0;
}

static void on_slice(void *context, int error, const struct file_slice *slice)
{
	struct fs_request *request = context;
	struct file_copy *copy = request->data;
	if (error || !request->req || !slice->size) {
		finish(request, error);
		return;
	}
	/* Other writers may have taken the room during the read. */
	if (!may_write(request, slice->size))
		return;
	files_note_read(request, &copy->source_file, slice);
	end_step(request, slice->size, write_slice(request, slice));
}

static void copy_hole(struct fs_request *request, size_t size)
{
	const struct file_copy *copy = request->data;
	struct extent range = {request->offset + copy->done, request->offset + copy->done + size};
	int error = fs_check_writable(request->fs);
	end_step(request, size,
		 error ? error : sparse_allocate(request->fs, request->ino, FALLOC_FL_ZERO_RANGE, range));
}

static int try_step(struct fs_request *request)
{
	const struct file_copy *copy = request->data;
	uint64_t at = copy->source_offset + copy->done, data = at, hole = at;
	size_t size = request->size - copy->done;
	if (sparse_seek(request, copy->source, true, &data))
		return WAITING;
	if (data > at) {
		copy_hole(request, MIN(size, data - at));
		return WAITING;
	}
	if (sparse_seek(request, copy->source, false, &hole))
		return WAITING;
	size = MIN(size, STEP_SIZE - at % CHUNK_SIZE);
	size = hole > at ? MIN(size, hole - at) : size;
	if (may_write(request, size))
		files_read(request->fs, &copy->source_file, at, size, on_slice, request);
	return WAITING;
}

static void on_copy_file_range(fuse_req_t req, fuse_ino_t source, off_t source_offset,
			       struct fuse_file_info *source_file, fuse_ino_t ino, off_t offset,
			       G_GNUC_UNUSED struct fuse_file_info *file, size_t size,
			       G_GNUC_UNUSED int flags)
{
	struct fs_request *request = request_new(req, try_step);
	struct file_copy copy = {
		.source_file = *source_file, .source = source, .source_offset = source_offset};
	request->ino = ino;
	request->offset = offset;
	request->size = MIN(size, COPY_SIZE_MAX);
	request->data = g_memdup2(&copy, sizeof copy);
	request->started = clock_now();
	request_try(request);
}

void copy_register(struct fuse_lowlevel_ops *ops)
{
	ops->copy_file_range = on_copy_file_range;
}
