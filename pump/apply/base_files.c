#include "pump/apply/base_files.h"

#include <sodium.h>
#include <string.h>

#include "common/base/units.h"
#include "pump/volumes/io.h"

#define FREE_SPACE_MIN (1024 * MIB)
enum { ASK_EVERY = 256 * CHUNK_SIZE };

struct base_files {
	struct export *export;
	struct fd_cache *fd_cache;
	uint64_t device;
	uint64_t handles[KEPT_BASES_MAX]; /* a ring of the latest; some may have been released */
	unsigned next;
};

struct base_files *base_files_new(struct export *export, struct fd_cache *fd_cache, uint64_t device)
{
	struct base_files *bases = g_new(struct base_files, 1);
	*bases = (struct base_files){.export = export, .fd_cache = fd_cache, .device = device};
	return bases;
}

void base_files_free(struct base_files *bases)
{
	for (size_t i = 0; i < KEPT_BASES_MAX; i++)
		fd_cache_release(bases->fd_cache, bases->device, bases->handles[i]);
	g_free(bases);
}

int base_files_read(struct base_files *bases, const struct change_copy *copy, uint8_t *into)
{
	struct export_file file;
	int error = fd_cache_open(bases->fd_cache, bases->device, copy->path, copy->id, 0, &file);
	if (error)
		return error;
	auto_io fd = file.fd;
	ssize_t got = io_read(fd, into, copy->size, copy->base_offset);
	if (got < 0)
		return (int)got;
	uint8_t digest[CHUNK_DIGEST_SIZE];
	chunk_digest(into, got, digest);
	return got == copy->size && !memcmp(digest, copy->digest, sizeof digest) ? 0 : -EBADMSG;
}

static bool can_spare(int fd, uint64_t size)
{
	struct statfs disk;
	return !io_statfs(fd, &disk) &&
	       (uint64_t)disk.f_bavail * disk.f_bsize / 2 >= size + FREE_SPACE_MIN / 2;
}

static int copy_content(const struct export_file *file, int to, bool (*go_on)(void *context), void *context)
{
	g_autofree uint8_t *data = g_malloc(CHUNK_SIZE);
	int error = io_truncate(to, file->attr.size);
	for (uint64_t at = 0; !error && at < file->attr.size; at += CHUNK_SIZE) {
		size_t size = MIN(file->attr.size - at, CHUNK_SIZE);
		if (at && at % ASK_EVERY == 0 && !go_on(context))
			return -ECANCELED;
		if (io_read(file->fd, data, size, at) != (ssize_t)size)
			return -EIO;
		if (!sodium_is_zero(data, size))
			error = io_write(to, data, size, at);
	}
	return error;
}

/* The copy has no name, so it goes with its descriptor, also in a crash. */
static int replace_with_snapshot(const struct base_files *bases, struct export_file *file,
				 bool (*go_on)(void *context), void *context)
{
	auto_io copy = io_create(AT_FDCWD, export_state(bases->export), O_TMPFILE);
	if (copy < 0)
		return copy;
	int error = can_spare(copy, file->attr.size) ? copy_content(file, copy, go_on, context) : -ENOSPC;
	int readable = error ? error : io_reopen(copy, O_RDONLY);
	if (readable < 0)
		return readable;
	io_discard(&file->fd);
	file->fd = readable;
	file->local = true;
	return 0;
}

int base_files_keep(struct base_files *bases, const struct keep_base *request, bool (*go_on)(void *context),
		    void *context)
{
	struct export_file file;
	int error = export_open_file(bases->export, request->path, request->id, 0, &file);
	if (error)
		return error;
	if (request->snapshot)
		error = replace_with_snapshot(bases, &file, go_on, context);
	else if (!file.local) /* there, removing an open file leaves a stray name behind */
		error = -EOPNOTSUPP;
	else if (!can_spare(file.fd, file.attr.size))
		error = -ENOSPC;
	if (error) {
		io_discard(&file.fd);
		return error;
	}
	uint64_t *slot = &bases->handles[bases->next++ % KEPT_BASES_MAX];
	fd_cache_release(bases->fd_cache, bases->device, *slot);
	*slot = file.attr.id = request->handle;
	fd_cache_hold(bases->fd_cache, bases->device, &file);
	return 0;
}
