#include "pump/changes/edit.h"

#include <fcntl.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "common/files.h"
#include "common/log.h"
#include "pump/counters.h"

#define MARK_EVERY (10 * MILLISECOND)

enum { LARGE = 1024 * 1024, TRIES_MOST = 3 };

struct writer {
	struct scene *scene;
	int fd;
	int64_t marked;
	uint64_t start, end; /* of the run of ranges that is yet to be reserved */
};

bool edit_is_large(const struct change *change)
{
	return change->data_size > LARGE;
}

/* A device may keep a set-id bit that is there, but not grant one, nor put new code under one. */
static mode_t mode_to_set(const struct change *change, const struct attr *before)
{
	mode_t old = before ? before->mode : change->mode & S_IFMT;
	mode_t mode = !before || change->flags & CHANGE_SET_MODE ? change->mode : old;
	mode_t allowed = S_ISDIR(old) ? ALLPERMS : change->kind == CHANGE_SETATTR ? old : 0;
	return mode & (ACCESSPERMS | S_ISVTX | (allowed & (S_ISUID | S_ISGID)));
}

static struct timespec time_to_set(const struct change *change, uint8_t flag, int64_t time)
{
	return change->flags & flag ? clock_to_timespec(time) : (struct timespec){.tv_nsec = UTIME_OMIT};
}

int edit_set_attributes(const struct change *change, int fd, const struct attr *before)
{
	struct fd_path path = fd_path(fd);
	mode_t mode = mode_to_set(change, before);
	bool differs = !before || mode != (before->mode & ALLPERMS);
	int error = 0;
	if (differs && !S_ISLNK(before ? before->mode : change->mode) && chmod(path.text, mode))
		error = -errno;
	struct timespec times[] = {time_to_set(change, CHANGE_SET_ATIME, change->atime),
				   time_to_set(change, CHANGE_SET_MTIME, change->mtime)};
	if ((!error || change->kind != CHANGE_SETATTR) && utimensat(AT_FDCWD, path.text, times, 0))
		error = -errno;
	/* New data is not turned down because its file is somebody else's, or its disk knows no modes. */
	return change->kind == CHANGE_SETATTR ? error : 0;
}

/* Recovery tells our writes from later ones by their time, so the logbook keeps abreast of it. */
static int keep_marked(struct writer *writer)
{
	if (clock_now() - writer->marked < MARK_EVERY)
		return 0;
	int error = scene_mark(writer->scene);
	writer->marked = clock_now();
	return error;
}

static int write_range(void *context, uint64_t offset, const uint8_t *data, size_t size)
{
	struct writer *writer = context;
	int error = keep_marked(writer);
	counter_add(COUNT_WRITTEN_BYTES, (int64_t)size);
	return error ? error : write_at(writer->fd, data, size, offset);
}

static int resize(struct writer *writer, uint64_t size)
{
	int error = keep_marked(writer);
	return error ? error : ftruncate(writer->fd, (off_t)size) ? -errno : 0;
}

int edit_write(struct scene *scene, int fd, const struct attr *before, bool local)
{
	const struct change *change = scene->change;
	const struct payload *payload = scene->intent->payload;
	struct writer writer = {.scene = scene, .fd = fd, .marked = clock_now()};
	uint64_t size = before ? before->size : 0, keep = change->kind == CHANGE_STORE ? change->keep : size;
	int error = size > keep ? resize(&writer, keep) : 0;
	if (!error)
		error = payload_each(payload, write_range, &writer);
	if (!error && MAX(MIN(size, keep), payload ? payload->end : 0) != change->size)
		error = resize(&writer, change->size);
	/* A network file system reports errors, and stamps the file, only when the data gets there. */
	if (!error && !local)
		error = sync_files(&fd, 1);
	if (!error)
		error = keep_marked(&writer);
	return error ? error : edit_set_attributes(change, fd, before);
}

static int reserve_run(struct writer *writer)
{
	int error = writer->end > writer->start ? keep_marked(writer) : 0;
	if (!error && writer->end > writer->start &&
	    fallocate(writer->fd, FALLOC_FL_KEEP_SIZE, (off_t)writer->start,
		      (off_t)(writer->end - writer->start)))
		error = errno == ENOSPC || errno == EDQUOT || errno == EFBIG ? -errno : 0;
	return error;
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

/* A trial on a file with no name meets a quota too, which the free space does not show. */
static int try_for_room(const struct spot *spot, int fd, uint64_t bytes)
{
	struct statvfs volume;
	if (!fstatvfs(fd, &volume) && volume.f_blocks &&
	    bytes > (uint64_t)(geteuid() ? volume.f_bavail : volume.f_bfree) * volume.f_frsize)
		return -ENOSPC;
	auto_fd trial = spot->found.traits.local
				? openat(spot->folder, ".", O_TMPFILE | O_WRONLY | O_CLOEXEC, 0600)
				: -1;
	return trial >= 0 && fallocate(trial, 0, 0, (off_t)bytes) && (errno == ENOSPC || errno == EDQUOT)
		       ? -errno
		       : 0;
}

/*
 * Even a failed fallocate changes the version, which voids every cached copy. So what can be known
 * without one is asked first. The data may fall into holes, as well as past the end.
 */
static int check_room(const struct change *change, const struct spot *spot, int fd)
{
	const struct attr *before = &spot->found.attr;
	if (lseek(fd, (off_t)change->size, SEEK_SET) < 0 && errno == EINVAL)
		return -EFBIG;
	uint64_t filled = MIN(before->size, before->blocks * 512);
	uint64_t bytes = MIN(change->size - MIN(change->size, filled), change->data_size);
	return bytes ? try_for_room(spot, fd, bytes) : 0;
}

static int reserve(struct scene *scene, const struct spot *spot, int fd)
{
	const struct attr *before = &spot->found.attr;
	struct writer writer = {.scene = scene, .fd = fd, .marked = clock_now()};
	int error = payload_each(scene->intent->payload, reserve_range, &writer);
	if (!error)
		error = reserve_run(&writer);
	if (error && !ftruncate(fd, (off_t)before->size))
		futimens(fd, (struct timespec[]){{.tv_nsec = UTIME_OMIT}, clock_to_timespec(before->mtime)});
	return error;
}

/* Giving up leaves the file half written until the device tries again, and a second go does no harm. */
static int rewrite(struct scene *scene, const struct spot *spot, int fd)
{
	int error = 0;
	bool begun = false;
	for (int tries = 0; tries < TRIES_MOST; tries++) {
		if (!begun && ((error = reserve(scene, spot, fd)) || (error = scene_mark(scene))))
			continue;
		begun = true;
		if (!(error = edit_write(scene, fd, &spot->found.attr, spot->found.traits.local)))
			return 0;
	}
	if (begun)
		log_line("%s may be partly written: %s; the device will send the change again",
			 spot->place->path, g_strerror(-error));
	return error;
}

static int rewrite_unlocked(struct scene *scene, const struct spot *spot, int fd)
{
	struct names *names = scene->shop->names;
	names_mask(names, &spot->found.attr);
	names_unlock(names);
	int error = rewrite(scene, spot, fd);
	names_lock(names);
	names_unmask(names, &spot->found.attr);
	return error;
}

int edit_store(struct scene *scene, struct spot *spot)
{
	auto_fd fd = scene_open_to_write(scene, spot);
	int error = fd < 0 ? fd : check_room(scene->change, spot, fd);
	if (error)
		return error;
	error = edit_is_large(scene->change) ? rewrite_unlocked(scene, spot, fd) : rewrite(scene, spot, fd);
	if (!error && spot->found.traits.local)
		dirty_add_fd(&scene->shop->dirty, g_steal_fd(&fd));
	close_fd(&fd); /* a network file system may stamp the file only now */
	if (error)
		scene_tell_torn(scene, spot);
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
	if (read_at(file->fd, found, end - start, start) != (ssize_t)(end - start))
		return -EIO;
	for (uint64_t at = start; at < end; at++)
		if (found[at - start] && found[at - start] != data[at - offset])
			return -ESTALE;
	return 0;
}

bool edit_explains(const struct scene *scene, const struct spot *spot)
{
	const struct change *change = scene->change;
	uint64_t size = spot->found.attr.size, keep = change->kind == CHANGE_STORE ? change->keep : 0;
	auto_fd fd = open_quietly(spot->folder, spot->name, 0);
	struct inspection file = {fd, keep, size, .size_explained = size == keep || size == change->size};
	/* What may not be read has only its size to show. */
	if (fd < 0)
		return change->kind == CHANGE_STORE ? size >= keep && size <= change->size
						    : size == change->size;
	return !payload_each(scene->intent->payload, inspect_range, &file) && file.size_explained;
}
