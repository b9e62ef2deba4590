#include "client-proxy/writeback/extents.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "common/base/files.h"

enum { COPY_BUFFER_SIZE = 64 * 1024 };

struct layer *layer_new(uint64_t size)
{
	struct layer *layer = g_new(struct layer, 1);
	*layer = (struct layer){size, size, 0, g_array_new(false, false, sizeof(struct extent)), NULL, -1};
	return layer;
}

void layer_close(struct layer *layer)
{
	close_fd(&layer->fd);
}

void layer_free(struct layer *layer)
{
	layer_close(layer);
	g_array_unref(layer->extents);
	g_free(layer->path);
	g_free(layer);
}

static struct extent *extent_at(const struct layer *layer, unsigned index)
{
	return index < layer->extents->len ? &g_array_index(layer->extents, struct extent, index) : NULL;
}

/* The index of the first extent that ends after `offset`. */
static unsigned search(const struct layer *layer, uint64_t offset)
{
	unsigned low = 0, high = layer->extents->len;
	while (low < high) {
		unsigned middle = low + (high - low) / 2;
		if (extent_at(layer, middle)->end > offset)
			high = middle;
		else
			low = middle + 1;
	}
	return low;
}

void layer_add(struct layer *layer, struct extent extent)
{
	unsigned first = extent.start ? search(layer, extent.start - 1) : 0, end = first;
	for (struct extent *next; (next = extent_at(layer, end)) && next->start <= extent.end; end++) {
		extent = (struct extent){MIN(extent.start, next->start), MAX(extent.end, next->end)};
		layer->bytes -= next->end - next->start;
	}
	if (end > first) {
		*extent_at(layer, first) = extent;
		g_array_remove_range(layer->extents, first + 1, end - first - 1);
	} else {
		g_array_insert_val(layer->extents, first, extent);
	}
	layer->bytes += extent.end - extent.start;
	layer->size = MAX(layer->size, extent.end);
}

int layer_create(struct layer *layer, const char *folder, const char *hint)
{
	g_autofree char *path = g_strdup_printf("%s/XXXXXX-%.200s", folder, hint);
	/* The pattern that is replaced is the last one in the path. */
	for (char *x = strrchr(path, '/') + 7; (x = strstr(x, "XXXXXX"));)
		*x = 'x';
	layer->fd = g_mkstemp_full(path, O_RDWR | O_CLOEXEC, 0600);
	if (layer->fd < 0)
		return -errno;
	layer->path = g_steal_pointer(&path);
	return 0;
}

int layer_write(struct layer *layer, uint64_t offset, const void *data, size_t size)
{
	if (layer->fd < 0 && (layer->fd = open(layer->path, O_RDWR | O_CLOEXEC)) < 0)
		return errno == ENOENT ? -EIO : -errno;
	int error = write_at(layer->fd, data, size, offset);
	if (!error && size)
		layer_add(layer, (struct extent){offset, offset + size});
	return error;
}

void layer_truncate(struct layer *layer, uint64_t size)
{
	for (struct extent *last; (last = extent_at(layer, layer->extents->len - 1)) && last->end > size;) {
		layer->bytes -= last->end - MAX(last->start, size);
		last->end = size;
		if (last->start >= size)
			g_array_set_size(layer->extents, layer->extents->len - 1);
	}
	layer->keep = MIN(layer->keep, size);
	layer->size = size;
}

struct extent layer_span(const struct layer *layer)
{
	const struct extent *first = extent_at(layer, 0), *last = extent_at(layer, layer->extents->len - 1);
	return first && last ? (struct extent){first->start, last->end} : (struct extent){0, 0};
}

uint64_t layer_hidden(const struct layer *layer, const struct layer *above)
{
	uint64_t hidden = layer->bytes;
	const struct extent *extent;
	for (unsigned i = 0; (extent = extent_at(layer, i)); i++) {
		for (struct extent rest = {extent->start, MIN(extent->end, above->keep)};
		     rest.start < rest.end;) {
			struct extent gap = layer_gap(above, rest);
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

int layer_copy(const struct layer *layer, const struct layer *above)
{
	if (!above->bytes)
		return 0;
	auto_fd from = open(above->path, O_RDONLY | O_CLOEXEC);
	auto_fd to = open(layer->path, O_WRONLY | O_CLOEXEC);
	int error = from < 0 || to < 0 ? -EIO : 0;
	/* What needs new blocks goes first, so that a full disk stops the copy before it overwrites anything.
	 */
	for (int overwrite = 0; overwrite < 2; overwrite++) {
		const struct extent *extent;
		for (unsigned i = 0; (extent = extent_at(above, i)); i++) {
			for (struct extent rest = *extent; !error && rest.start < rest.end;) {
				struct extent gap = layer_gap(layer, rest);
				error = copy_range(from, to,
						   overwrite ? (struct extent){rest.start, gap.start} : gap);
				rest.start = gap.end;
			}
		}
	}
	return error;
}

void layer_absorb(struct layer *layer, const struct layer *above)
{
	layer_truncate(layer, above->keep);
	const struct extent *extent;
	for (unsigned i = 0; (extent = extent_at(above, i)); i++)
		layer_add(layer, *extent);
	layer->size = above->size;
}

struct extent layer_gap(const struct layer *layer, struct extent range)
{
	unsigned index = search(layer, range.start);
	const struct extent *next = extent_at(layer, index);
	if (next && next->start <= range.start) {
		range.start = MIN(next->end, range.end);
		next = extent_at(layer, index + 1);
	}
	return (struct extent){range.start, next ? MAX(range.start, MIN(next->start, range.end)) : range.end};
}

struct extent layer_shows(const struct layer *layer, struct extent range)
{
	range.end = MIN(range.end, layer->keep);
	if (range.start < range.end)
		range.start = layer_gap(layer, range).start;
	if (range.start >= range.end)
		return (struct extent){0, 0};
	const struct extent *last = extent_at(layer, search(layer, range.end - 1));
	if (last && last->start < range.end)
		range.end = last->start;
	return range;
}

int layer_apply(const struct layer *layer, uint64_t offset, uint8_t *buffer, size_t size)
{
	uint64_t end = offset + size, cut = MAX(layer->keep, offset);
	if (cut < end)
		memset(buffer + (cut - offset), 0, end - cut);
	auto_fd opened = -1;
	const struct extent *extent;
	for (unsigned i = search(layer, offset); (extent = extent_at(layer, i)) && extent->start < end; i++) {
		if (layer->fd < 0 && opened < 0)
			opened = open(layer->path, O_RDONLY | O_CLOEXEC);
		uint64_t start = MAX(extent->start, offset);
		size_t length = MIN(extent->end, end) - start;
		if (read_at(MAX(layer->fd, opened), buffer + (start - offset), length, start) !=
		    (ssize_t)length)
			return -EIO;
	}
	return 0;
}

bool layer_is_whole(const struct layer *layer)
{
	auto_fd fd = layer->path ? open(layer->path, O_RDONLY | O_CLOEXEC) : -1;
	const struct extent *extent;
	for (unsigned i = 0; (extent = extent_at(layer, i)); i++)
		if (lseek(fd, extent->start, SEEK_HOLE) < (off_t)extent->end)
			return false;
	return true;
}
