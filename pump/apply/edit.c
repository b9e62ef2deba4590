#include "pump/apply/edit.h"

#include <unistd.h>

#include "common/base/log.h"
#include "pump/base/counters.h"

#define MARK_EVERY (10 * MILLISECOND)

enum { LARGE = 1024 * 1024, TRIES_MAX = 3, PUNCHED_AT_ONCE = 1024 * 1024 * 1024 };

struct writer {
	struct apply_context *apply;
	int fd;
	int64_t marked;
	uint64_t start, end; /* of the run of ranges that is yet to be reserved */
};

bool edit_is_large(const struct change *change)
{
	uint64_t bytes = change->data_size;
	for (struct reader in = wire_reader(change->zeroes, change->zeroes_size); wire_more(&in);) {
		struct extent range = extent_get(&in);
		bytes += range.end - range.start;
	}
	return bytes > LARGE;
}

/* A device may keep a set-id bit that is there, but not grant one, nor put new code under one. */
static mode_t mode_to_set(const struct change *change, const struct attr *before)
{
	mode_t old = before ? before->mode : change->mode & S_IFMT;
	mode_t mode = !before || change->flags & CHANGE_SET_MODE ? change->mode : old;
	mode = mode_after_chmod(old, mode);
	return (change->kind == CHANGE_SETATTR ? mode : mode_after_write(mode)) & ALLPERMS;
}

static struct timespec time_to_set(const struct change *change, uint8_t flag, int64_t time)
{
	return change->flags & flag ? clock_to_timespec(time) : (struct timespec){.tv_nsec = UTIME_OMIT};
}

/* Only a file's owner may choose its times, but whoever may write to it can set them to the present. */
static int set_times(const struct change *change, int fd)
{
	struct timespec times[] = {time_to_set(change, CHANGE_SET_ATIME, change->atime),
				   time_to_set(change, CHANGE_SET_MTIME, change->mtime)};
	int error = io_set_times(fd, times);
	return error == -EPERM && change->flags & CHANGE_TIMES_NOW ? io_set_times(fd, NULL) : error;
}

bool edit_can_set_attributes(const struct mounted_volume *volume, mode_t mode)
{
	return !S_ISLNK(mode) || !(volume->flags & VOLUME_NO_SYMLINK_TIMES);
}

int edit_set_attributes(const struct change *change, int fd, const struct attr *before)
{
	mode_t mode = mode_to_set(change, before);
	bool differs = !before || mode != (before->mode & ALLPERMS);
	int error = 0;
	if (differs && !S_ISLNK(before ? before->mode : change->mode))
		error = io_chmod(fd, mode);
	if (!error || change->kind != CHANGE_SETATTR)
		error = set_times(change, fd);
	/* A write does not fail just because the file is another user's, or its volume has no modes. */
	return change->kind == CHANGE_SETATTR ? error : 0;
}

/* Recovery tells our writes from later edits by their ctime, so keep the time of the mark up to date. */
static int keep_marked(struct writer *writer)
{
	if (clock_now() - writer->marked < MARK_EVERY)
		return 0;
	int error = apply_context_mark(writer->apply);
	writer->marked = clock_now();
	return error;
}

static int write_range(void *context, uint64_t offset, const uint8_t *data, size_t size)
{
	struct writer *writer = context;
	int error = keep_marked(writer);
	counter_add(COUNT_WRITTEN_BYTES, (int64_t)size);
	return error ? error : io_write(writer->fd, data, size, offset);
}

static int resize(struct writer *writer, uint64_t size)
{
	int error = keep_marked(writer);
	return error ? error : io_truncate(writer->fd, size);
}

/* For a volume that cannot punch. The holes that the file has already are left alone. */
static int write_zeroes(struct writer *writer, struct extent range)
{
	g_autofree uint8_t *zeroes = g_malloc0(CHUNK_SIZE);
	int error = 0;
	for (struct extent data; !error && range.start < range.end; range.start = data.end) {
		error = io_find_data(writer->fd, range, &data);
		for (uint64_t at = data.start; !error && at < data.end; at += CHUNK_SIZE)
			error = write_range(writer, at, zeroes, MIN(data.end - at, CHUNK_SIZE));
	}
	return error;
}

static int punch(struct writer *writer, struct extent range)
{
	int error = keep_marked(writer);
	if (error)
		return error;
	error = io_allocate(writer->fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, range.start,
			    range.end - range.start);
	return error == -EOPNOTSUPP || error == -ENOSYS || error == -EINVAL ? write_zeroes(writer, range)
									    : error;
}

/* Punches out the change's zeroes from a file of `size` bytes, in steps that keep the mark fresh. */
static int punch_zeroes(struct writer *writer, uint64_t size)
{
	const struct change *change = writer->apply->change;
	int error = 0;
	for (struct reader in = wire_reader(change->zeroes, change->zeroes_size); !error && wire_more(&in);) {
		struct extent range = extent_get(&in);
		range.end = MIN(range.end, size);
		for (uint64_t at = range.start; !error && at < range.end; at += PUNCHED_AT_ONCE)
			error = punch(writer, (struct extent){at, MIN(at + PUNCHED_AT_ONCE, range.end)});
	}
	return error;
}

int edit_write(struct apply_context *apply, int fd, const struct attr *before, bool local)
{
	const struct change *change = apply->change;
	const struct payload *payload = apply->intent->payload;
	struct writer writer = {.apply = apply, .fd = fd, .marked = clock_now()};
	uint64_t size = before ? before->size : 0, keep = change->kind == CHANGE_STORE ? change->keep : size;
	int error = size > keep ? resize(&writer, keep) : 0;
	if (!error)
		error = punch_zeroes(&writer, MIN(size, keep));
	if (!error)
		error = payload_each(payload, write_range, &writer);
	if (!error && MAX(MIN(size, keep), payload ? payload->end : 0) != change->size)
		error = resize(&writer, change->size);
	/* A network file system reports errors, and stamps the file, only when the data gets there. */
	if (!error && !local)
		error = io_sync(fd);
	if (!error)
		error = keep_marked(&writer);
	return error ? error : edit_set_attributes(change, fd, before);
}

static int reserve_run(struct writer *writer)
{
	int error = writer->end > writer->start ? keep_marked(writer) : 0;
	if (error || writer->end <= writer->start)
		return error;
	error = io_allocate(writer->fd, FALLOC_FL_KEEP_SIZE, writer->start, writer->end - writer->start);
	return error == -ENOSPC || error == -EDQUOT || error == -EFBIG ? error : 0;
}

static int reserve_range(void *context, uint64_t offset, G_GNUC_UNUSED const uint8_t *data, size_t size)
{
	struct writer *writer = context;
	int error = 0;
	if (offset != writer->end) {
		error = reserve_run(writer);
		writer->start = offset;
	}
	writer->end = offset + size;
	return error;
}

/* Checks the free space, and then tries fallocate on an O_TMPFILE, which also detects a full quota. */
static int try_for_room(const struct change_entry *entry, int fd, uint64_t bytes)
{
	struct statfs disk;
	if (!io_statfs(fd, &disk) && disk.f_blocks &&
	    bytes > (uint64_t)(geteuid() ? disk.f_bavail : disk.f_bfree) * disk.f_frsize)
		return -ENOSPC;
	auto_io trial = entry->found.volume.local ? io_create(entry->folder, ".", O_TMPFILE) : -1;
	int error = trial < 0 ? 0 : io_allocate(trial, 0, 0, bytes);
	return error == -ENOSPC || error == -EDQUOT ? error : 0;
}

/*
 * Checks for space without touching the file. Even a failed fallocate on it would change its version, and so
 * invalidate every cached copy. The data may fill holes as well as extend the file.
 */
static int check_room(const struct change *change, const struct change_entry *entry, int fd)
{
	const struct attr *before = &entry->found.attr;
	if (io_seek(fd, change->size) == -EINVAL)
		return -EFBIG;
	uint64_t filled = MIN(before->size, before->blocks * 512);
	uint64_t bytes = MIN(change->size - MIN(change->size, filled), change->data_size);
	return bytes ? try_for_room(entry, fd, bytes) : 0;
}

static int reserve(struct apply_context *apply, const struct change_entry *entry, int fd)
{
	const struct attr *before = &entry->found.attr;
	struct writer writer = {.apply = apply, .fd = fd, .marked = clock_now()};
	int error = payload_each(apply->intent->payload, reserve_range, &writer);
	if (!error)
		error = reserve_run(&writer);
	if (error && !io_truncate(fd, before->size))
		io_set_times(fd,
			     (struct timespec[]){{.tv_nsec = UTIME_OMIT}, clock_to_timespec(before->mtime)});
	return error;
}

/*
 * Retries on failure: that is harmless, and giving up leaves the file half written until the device resends.
 */
static int rewrite(struct apply_context *apply, const struct change_entry *entry, int fd)
{
	int error = 0;
	bool begun = false;
	for (int tries = 0; tries < TRIES_MAX; tries++) {
		if (!begun && ((error = reserve(apply, entry, fd)) || (error = apply_context_mark(apply))))
			continue;
		begun = true;
		if (!(error = edit_write(apply, fd, &entry->found.attr, entry->found.volume.local)))
			return 0;
	}
	if (begun && !apply_context_is_interrupted(apply))
		log_line("%s may be partly written: %s; the device will send the change again",
			 entry->place->path, g_strerror(-error));
	return error;
}

static int rewrite_unlocked(struct apply_context *apply, const struct change_entry *entry, int fd)
{
	struct tracker *tracker = apply->device_state->tracker;
	tracker_mask(tracker, &entry->found.attr);
	tracker_unlock(tracker);
	int error = rewrite(apply, entry, fd);
	tracker_lock(tracker);
	tracker_unmask(tracker, &entry->found.attr);
	return error;
}

int edit_close(struct apply_context *apply, int fd, const struct mounted_volume *volume)
{
	/*
	 * The file is synced later, with its group. With weak versions, a late IN_CLOSE_WRITE would look like
	 * another program's edit, so keep a read-only descriptor for that.
	 */
	if (volume->local) {
		int copy = volume->flags & VOLUME_WEAK_VERSIONS ? io_reopen(fd, O_RDONLY) : g_steal_fd(&fd);
		int error = copy < 0 ? io_sync(fd) : 0;
		if (copy >= 0)
			dirty_add_fd(&apply->device_state->dirty, copy, volume);
		int close_error = io_close(&fd);
		return error ? error : close_error;
	}
	return io_close(&fd);
}

int edit_store(struct apply_context *apply, struct change_entry *entry)
{
	int fd = apply_context_open_to_write(apply, entry);
	if (fd < 0)
		return fd;
	int error = check_room(apply->change, entry, fd);
	if (!error)
		error = edit_is_large(apply->change) ? rewrite_unlocked(apply, entry, fd)
						     : rewrite(apply, entry, fd);
	if (error)
		io_discard(&fd);
	else
		error = edit_close(apply, fd, &entry->found.volume);
	if (error)
		apply_context_notify_torn(apply, entry);
	return error;
}

struct inspection {
	int fd;
	uint64_t from, size;
	bool size_explained;
};

static int inspect_range(void *context, uint64_t offset, const uint8_t *data, size_t size)
{
	struct inspection *file = context;
	uint64_t start = MAX(offset, file->from), end = MIN(offset + size, file->size);
	if (start >= end)
		return 0;
	file->size_explained |= end == file->size;
	g_autofree uint8_t *found = g_malloc(end - start);
	if (io_read(file->fd, found, end - start, start) != (ssize_t)(end - start))
		return -EIO;
	for (uint64_t at = start; at < end; at++)
		if (found[at - start] && found[at - start] != data[at - offset])
			return -ESTALE;
	return 0;
}

bool edit_may_be_half_written(const struct apply_context *apply, const struct change_entry *entry)
{
	const struct change *change = apply->change;
	uint64_t size = entry->found.attr.size, keep = change->kind == CHANGE_STORE ? change->keep : 0;
	auto_io fd = io_open_to_read(entry->folder, entry->name, 0);
	struct inspection file = {fd, keep, size, .size_explained = size == keep || size == change->size};
	/* An unreadable file can be judged only by its size. */
	if (fd < 0)
		return change->kind == CHANGE_STORE ? size >= keep && size <= change->size
						    : size == change->size;
	return !payload_each(apply->intent->payload, inspect_range, &file) && file.size_explained;
}
