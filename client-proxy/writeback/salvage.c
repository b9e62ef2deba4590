#include "client-proxy/writeback/salvage.h"

#include <errno.h>
#include <string.h>

#include "client-proxy/writeback/internal.h"
#include "client-proxy/writeback/view.h"

enum { PIECE_SIZE = 64 * CHUNK_SIZE };
enum byte_state { PRESENT, UNFETCHED, LOST };

struct salvage_read {
	const struct oplog *log;
	uint64_t ino;
	struct extent range;
	uint8_t *data, *marks; /* an enum byte_state for each byte */
	unsigned pending;
	salvage_fn done;
	void *context;
};

struct salvage_fetch {
	struct salvage_read *reading;
	struct extent range;
};

/* The struct extents of the file's ops, oldest first. */
static GPtrArray *extents_of(const struct oplog *log, uint64_t ino)
{
	GPtrArray *stack = g_ptr_array_new();
	const struct node_ops *node_ops = oplog_node_ops(log, ino);
	for (const GList *each = node_ops ? node_ops->ops.head : NULL; each; each = each->next) {
		const struct op *op = each->data;
		if (op->ino == ino && op->extents)
			g_ptr_array_add(stack, op->extents);
	}
	return stack;
}

/* Where the data file ends, in the user's file; 0 if it is missing. Other errors are left for the read. */
static uint64_t stored_end(const struct extents *extents)
{
	const char *path = extents_path(extents);
	struct stat status;
	if (path && !stat(path, &status))
		return MAX(status.st_size - extents_shift(extents), 0);
	return path && errno == ENOENT ? 0 : UINT64_MAX;
}

uint64_t salvage_bytes(const struct oplog *log, uint64_t ino)
{
	g_autoptr(GPtrArray) stack = extents_of(log, ino);
	uint64_t bytes = 0;
	for (unsigned i = 0; i < stack->len; i++) {
		const struct extents *extents = stack->pdata[i];
		bytes += stored_end(extents) ? extents->bytes : 0;
	}
	return bytes;
}

static void blank(struct salvage_read *reading, uint64_t start, uint64_t end, enum byte_state mark)
{
	if (start >= end)
		return;
	memset(reading->data + (start - reading->range.start), 0, end - start);
	memset(reading->marks + (start - reading->range.start), mark, end - start);
}

static int lay_over(struct salvage_read *reading, const struct extents *extents)
{
	struct extent range = reading->range;
	uint64_t stored = CLAMP(stored_end(extents), range.start, range.end);
	blank(reading, MAX(extents->keep, range.start), range.end, PRESENT);
	for (struct extent rest = range, gap; rest.start < rest.end; rest.start = gap.end) {
		gap = extents_gap(extents, rest);
		blank(reading, rest.start, gap.start, PRESENT);
	}
	for (struct extent rest = range, gap; rest.start < rest.end; rest.start = gap.end) {
		gap = ranges_gap(extents->ranges, rest);
		blank(reading, MAX(rest.start, stored), gap.start, LOST);
	}
	return stored > range.start ? extents_apply(extents, range.start, reading->data, stored - range.start)
				    : 0;
}

static void finish_one(struct salvage_read *reading)
{
	if (--reading->pending)
		return;
	g_autoptr(GPtrArray) stack = extents_of(reading->log, reading->ino);
	int error = 0;
	for (unsigned i = 0; !error && i < stack->len; i++)
		error = lay_over(reading, stack->pdata[i]);
	struct salvaged piece = {reading->range.start, reading->data,
				 reading->range.end - reading->range.start, 0, 0};
	for (size_t i = 0; i < piece.size; i++) {
		piece.unfetched += reading->marks[i] == UNFETCHED;
		piece.lost += reading->marks[i] == LOST;
	}
	reading->done(reading->context, error, &piece);
	g_free(reading->data);
	g_free(reading->marks);
	g_free(reading);
}

static void on_fetched(void *context, int error, const struct file_slice *slice)
{
	g_autofree struct salvage_fetch *fetch = context;
	struct salvage_read *reading = fetch->reading;
	if (error || slice->unstable)
		blank(reading, fetch->range.start, fetch->range.end, UNFETCHED);
	else if (slice->size)
		memcpy(reading->data + (fetch->range.start - reading->range.start), slice->data, slice->size);
	finish_one(reading);
}

/* The first offset in `range` at which the file may have anything but zeroes. */
static uint64_t skip_hole(const struct oplog *log, uint64_t ino, struct extent range)
{
	g_autoptr(GPtrArray) stack = extents_of(log, ino);
	struct extent base = view_needs(log, ino, range);
	struct chunk_key first = {ino, base.start / CHUNK_SIZE};
	base.start = MAX(base.start, holes_skip_empty(content_holes(log->parts.content), first) * CHUNK_SIZE);
	uint64_t start = base.start < base.end ? base.start : range.end;
	for (unsigned i = 0; i < stack->len; i++) {
		struct extent gap = extents_gap(stack->pdata[i], range);
		start = MIN(start, gap.start > range.start ? range.start : gap.end);
	}
	return start;
}

void salvage_read(const struct oplog *log, uint64_t ino, uint64_t offset, salvage_fn done, void *context)
{
	struct attr attr;
	uint64_t size = view_attr(log, ino, &attr) && S_ISREG(attr.mode) ? attr.size : 0;
	uint64_t start = offset < size ? skip_hole(log, ino, (struct extent){offset, size}) : size;
	size_t length = MIN(size - start, PIECE_SIZE);
	struct salvage_read *reading = g_new(struct salvage_read, 1);
	*reading = (struct salvage_read){.log = log,
					 .ino = ino,
					 .range = {start, start + length},
					 .data = g_malloc0(length + 1),
					 .marks = g_malloc0(length + 1),
					 .pending = 1,
					 .done = done,
					 .context = context};
	/* Chunk by chunk, so that one which is out of reach does not cost those that are cached. */
	for (uint64_t at = start, end; at < start + length; at = end) {
		end = MIN((at / CHUNK_SIZE + 1) * CHUNK_SIZE, start + length);
		struct salvage_fetch fetch = {reading, view_needs(log, ino, (struct extent){at, end})};
		if (fetch.range.start >= fetch.range.end)
			continue;
		reading->pending++;
		content_read(log->parts.content, ino, fetch.range.start, fetch.range.end - fetch.range.start,
			     FETCH_NO_DISK, on_fetched, g_memdup2(&fetch, sizeof fetch));
	}
	finish_one(reading);
}
