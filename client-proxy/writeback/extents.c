#include "client-proxy/writeback/extents.h"

#include <errno.h>
#include <fcntl.h>
#include <sodium.h>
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

static bool is_in_slot(const struct extents *extents)
{
	return !extents->path && extents->slot.segment;
}

const char *extents_path(const struct extents *extents)
{
	return is_in_slot(extents) ? slot_path(&extents->slot) : extents->path;
}

int64_t extents_shift(const struct extents *extents)
{
	return is_in_slot(extents) ? (int64_t)(extents->slot.data_at - extents->slot.start) : 0;
}

/* A descriptor of the file with the data. If it had to be opened, it is in *opened too. */
static int descriptor(const struct extents *extents, int flags, int *opened)
{
	int fd = is_in_slot(extents) ? slot_fd(&extents->slot) : extents->fd;
	if (fd < 0 && *opened < 0 && extents_path(extents))
		*opened = open(extents_path(extents), flags | O_CLOEXEC);
	return fd < 0 ? *opened : fd;
}

static int take_file(struct extents *extents, int fd)
{
	extents->fd = MAX(fd, -1);
	return MIN(fd, 0);
}

int extents_create(struct extents *extents, struct segments *segments, const char *hint, struct extent first)
{
	int error = slot_add(segments, hint, first, &extents->slot);
	return error == -EFBIG
		       ? take_file(extents, data_file_create(segments_folder(segments), hint, &extents->path))
		       : error;
}

int extents_leave_slot(struct extents *extents)
{
	return is_in_slot(extents) ? take_file(extents, slot_copy_out(&extents->slot, extents_span(extents),
								      &extents->path))
				   : 0;
}

static int make_room(struct extents *extents, struct extent range)
{
	int error = is_in_slot(extents) ? slot_extend(&extents->slot, range) : 0;
	return error == -EFBIG ? extents_leave_slot(extents) : error;
}

int extents_write(struct extents *extents, uint64_t offset, const void *data, size_t size)
{
	struct extent range = {offset, offset + size};
	int error = size ? make_room(extents, range) : 0;
	if (error || !size)
		return error;
	auto_fd opened = -1;
	int fd = descriptor(extents, O_RDWR, extents->path ? &extents->fd : &opened);
	if (fd < 0)
		return errno == ENOENT ? -EIO : -errno;
	if (!(error = write_at(fd, data, size, offset + extents_shift(extents))))
		extents_add(extents, range);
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
		punch_hole(fd, range.start, range.end - range.start);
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

struct data_place {
	int fd;
	int64_t shift;
};

static int copy_range(struct data_place from, struct data_place to, struct extent range)
{
	g_autofree void *buffer = g_malloc(COPY_BUFFER_SIZE);
	int error = 0;
	for (uint64_t at = range.start; !error && at < range.end; at += COPY_BUFFER_SIZE) {
		size_t size = MIN(range.end - at, COPY_BUFFER_SIZE);
		error = read_at(from.fd, buffer, size, at + from.shift) == (ssize_t)size
				? write_at(to.fd, buffer, size, at + to.shift)
				: -EIO;
	}
	return error;
}

int extents_copy(struct extents *extents, const struct extents *above)
{
	int error = above->bytes ? make_room(extents, extents_span(above)) : 0;
	if (error || !above->bytes)
		return error;
	auto_fd opened_from = -1;
	auto_fd opened_to = -1;
	struct data_place from = {descriptor(above, O_RDONLY, &opened_from), extents_shift(above)};
	struct data_place to = {descriptor(extents, O_WRONLY, &opened_to), extents_shift(extents)};
	error = from.fd < 0 || to.fd < 0 ? -EIO : 0;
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
		uint64_t start = MAX(extent->start, offset);
		size_t length = MIN(extent->end, end) - start;
		if (read_at(descriptor(extents, O_RDONLY, &opened), buffer + (start - offset), length,
			    start + extents_shift(extents)) != (ssize_t)length)
			return -EIO;
	}
	return 0;
}

uint64_t extents_checksum(const struct extents *extents)
{
	static const uint8_t key[crypto_shorthash_KEYBYTES] = {0};
	struct extent span = extents_span(extents);
	size_t size = span.end - span.start;
	if (!is_in_slot(extents) || !size || size > SLOT_SIZE_MAX)
		return 0;
	g_autofree uint8_t *data = g_malloc(size);
	auto_fd opened = -1;
	uint64_t sum = 0;
	if (read_at(descriptor(extents, O_RDONLY, &opened), data, size,
		    span.start + extents_shift(extents)) == (ssize_t)size)
		crypto_shorthash((uint8_t *)&sum, data, size, key);
	return GUINT64_FROM_LE(sum);
}

bool extents_is_intact(const struct extents *extents)
{
	/* A slot can share a disk block with older ones, so lost bytes need not show as a hole. */
	if (is_in_slot(extents))
		return extents_checksum(extents) == extents->checksum;
	auto_fd fd = extents->path ? open(extents->path, O_RDONLY | O_CLOEXEC) : -1;
	const struct extent *extent;
	for (unsigned i = 0; (extent = extent_at(extents, i)); i++)
		if (lseek(fd, extent->start, SEEK_HOLE) < (off_t)extent->end)
			return false;
	return true;
}
