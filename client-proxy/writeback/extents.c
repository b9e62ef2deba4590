#include "client-proxy/writeback/extents.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "common/base/files.h"

enum { COPY_BUFFER_SIZE = 64 * 1024 };

struct extents *extents_new(uint64_t size)
{
	struct extents *extents = g_new(struct extents, 1);
	*extents = (struct extents){size, size, .ranges = ranges_new(), .zeroes = ranges_new(), .fd = -1};
	return extents;
}

void extents_close(struct extents *extents)
{
	close_fd(&extents->fd);
}

void extents_free(struct extents *extents)
{
	extents_close(extents);
	g_array_unref(extents->ranges);
	g_array_unref(extents->zeroes);
	g_free(extents->path);
	g_free(extents);
}

static struct extent *extent_at(const struct extents *extents, unsigned index)
{
	return ranges_at(extents->ranges, index);
}

void extents_add(struct extents *extents, struct extent extent)
{
	extents->zero_bytes -= ranges_remove(extents->zeroes, extent);
	extents->bytes += ranges_add(extents->ranges, extent);
	extents->size = MAX(extents->size, extent.end);
}

int extents_create(struct extents *extents, const char *folder, const char *hint)
{
	g_autofree char *path = g_strdup_printf("%s/XXXXXX-%.200s", folder, hint);
	/* The pattern that is replaced is the last one in the path. */
	for (char *x = strrchr(path, '/') + 7; (x = strstr(x, "XXXXXX"));)
		*x = 'x';
	extents->fd = g_mkstemp_full(path, O_RDWR | O_CLOEXEC, 0600);
	if (extents->fd < 0)
		return -errno;
	extents->path = g_steal_pointer(&path);
	return 0;
}

int extents_write(struct extents *extents, uint64_t offset, const void *data, size_t size)
{
	if (extents->fd < 0 && (extents->fd = open(extents->path, O_RDWR | O_CLOEXEC)) < 0)
		return errno == ENOENT ? -EIO : -errno;
	int error = write_at(extents->fd, data, size, offset);
	if (!error && size)
		extents_add(extents, (struct extent){offset, offset + size});
	return error;
}

void extents_truncate(struct extents *extents, uint64_t size)
{
	extents->bytes -= ranges_remove(extents->ranges, (struct extent){size, UINT64_MAX});
	extents->zero_bytes -= ranges_remove(extents->zeroes, (struct extent){size, UINT64_MAX});
	extents->keep = MIN(extents->keep, size);
	extents->size = size;
}

void extents_zero(struct extents *extents, struct extent range)
{
	extents->bytes -= ranges_remove(extents->ranges, range);
	range.end = MIN(range.end, extents->keep);
	extents->zero_bytes += ranges_add(extents->zeroes, range);
}

void extents_free_space(const struct extents *extents, struct extent range)
{
	auto_fd fd = extents->path ? open(extents->path, O_WRONLY | O_CLOEXEC) : -1;
	if (fd >= 0)
		fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, (off_t)range.start,
			  (off_t)(range.end - range.start));
}

void extents_drop_base(struct extents *extents)
{
	g_array_set_size(extents->zeroes, 0);
	extents->keep = extents->zero_bytes = 0;
}

struct extent extents_span(const struct extents *extents)
{
	const struct extent *first = extent_at(extents, 0),
			    *last = extent_at(extents, extents->ranges->len - 1);
	return first && last ? (struct extent){first->start, last->end} : (struct extent){0, 0};
}

uint64_t extents_hidden(const struct extents *extents, const struct extents *above)
{
	uint64_t hidden = extents->bytes;
	const struct extent *extent;
	for (unsigned i = 0; (extent = extent_at(extents, i)); i++) {
		for (struct extent rest = {extent->start, MIN(extent->end, above->keep)};
		     rest.start < rest.end;) {
			struct extent gap = extents_gap(above, rest);
			hidden -= gap.end - gap.start;
			rest.start = gap.end;
		}
	}
	return hidden;
}

static int copy_range(int from, int to, struct extent range)
{
	g_autofree void *buffer = g_malloc(COPY_BUFFER_SIZE);
	int error = 0;
	for (uint64_t at = range.start; !error && at < range.end; at += COPY_BUFFER_SIZE) {
		size_t size = MIN(range.end - at, COPY_BUFFER_SIZE);
		error = read_at(from, buffer, size, at) == (ssize_t)size ? write_at(to, buffer, size, at)
									 : -EIO;
	}
	return error;
}

int extents_copy(const struct extents *extents, const struct extents *above)
{
	if (!above->bytes)
		return 0;
	auto_fd from = open(above->path, O_RDONLY | O_CLOEXEC);
	auto_fd to = open(extents->path, O_WRONLY | O_CLOEXEC);
	int error = from < 0 || to < 0 ? -EIO : 0;
	/* What needs new blocks goes first, so that a full disk stops the copy before it overwrites anything.
	 */
	for (int overwrite = 0; overwrite < 2; overwrite++) {
		const struct extent *extent;
		for (unsigned i = 0; (extent = extent_at(above, i)); i++) {
			for (struct extent rest = *extent; !error && rest.start < rest.end;) {
				struct extent gap = ranges_gap(extents->ranges, rest);
				error = copy_range(from, to,
						   overwrite ? (struct extent){rest.start, gap.start} : gap);
				rest.start = gap.end;
			}
		}
	}
	return error;
}

void extents_absorb(struct extents *extents, const struct extents *above)
{
	extents_truncate(extents, above->keep);
	const struct extent *extent;
	for (unsigned i = 0; (extent = extent_at(above, i)); i++)
		extents_add(extents, *extent);
	for (unsigned i = 0; (extent = ranges_at(above->zeroes, i)); i++)
		extents_zero(extents, *extent);
	extents->size = above->size;
}

struct extent extents_gap(const struct extents *extents, struct extent range)
{
	for (;;) {
		struct extent unwritten = ranges_gap(extents->ranges, range);
		struct extent gap = ranges_gap(extents->zeroes, unwritten);
		if (gap.start < gap.end || gap.end >= range.end)
			return gap;
		range.start = gap.end;
	}
}

/* Moves `end` back to the start of the member that has the byte before it, if there is one. */
static uint64_t back_over(const GArray *ranges, uint64_t end)
{
	const struct extent *last = ranges_at(ranges, ranges_search(ranges, end - 1));
	return last ? MIN(last->start, end) : end;
}

struct extent extents_next(const struct extents *extents, struct extent range)
{
	const struct extent *next = extent_at(extents, ranges_search(extents->ranges, range.start));
	if (!next || next->start >= range.end)
		return (struct extent){range.end, range.end};
	return (struct extent){MAX(next->start, range.start), MIN(next->end, range.end)};
}

struct extent extents_uncovered(const struct extents *extents, struct extent range)
{
	range.end = MIN(range.end, extents->keep);
	if (range.start < range.end)
		range.start = extents_gap(extents, range).start;
	if (range.start >= range.end)
		return (struct extent){0, 0};
	for (uint64_t before = 0; before != range.end;) {
		before = range.end;
		range.end = back_over(extents->zeroes, back_over(extents->ranges, range.end));
	}
	return range;
}

int extents_apply(const struct extents *extents, uint64_t offset, uint8_t *buffer, size_t size)
{
	uint64_t end = offset + size, cut = MAX(extents->keep, offset);
	if (cut < end)
		memset(buffer + (cut - offset), 0, end - cut);
	auto_fd opened = -1;
	const struct extent *extent;
	for (unsigned i = ranges_search(extents->zeroes, offset);
	     (extent = ranges_at(extents->zeroes, i)) && extent->start < end; i++) {
		uint64_t start = MAX(extent->start, offset);
		memset(buffer + (start - offset), 0, MIN(extent->end, end) - start);
	}
	for (unsigned i = ranges_search(extents->ranges, offset);
	     (extent = extent_at(extents, i)) && extent->start < end; i++) {
		if (extents->fd < 0 && opened < 0)
			opened = open(extents->path, O_RDONLY | O_CLOEXEC);
		uint64_t start = MAX(extent->start, offset);
		size_t length = MIN(extent->end, end) - start;
		if (read_at(MAX(extents->fd, opened), buffer + (start - offset), length, start) !=
		    (ssize_t)length)
			return -EIO;
	}
	return 0;
}

bool extents_is_intact(const struct extents *extents)
{
	auto_fd fd = extents->path ? open(extents->path, O_RDONLY | O_CLOEXEC) : -1;
	const struct extent *extent;
	for (unsigned i = 0; (extent = extent_at(extents, i)); i++)
		if (lseek(fd, extent->start, SEEK_HOLE) < (off_t)extent->end)
			return false;
	return true;
}
