/* Reads a file's content in the view: the desktop's content, with the extents of the file's ops applied. */
#include <errno.h>
#include <string.h>

#include "client-proxy/writeback/internal.h"
#include "client-proxy/writeback/view.h"

struct view_read {
	const struct oplog *log;
	uint64_t ino;
	struct extent wanted, base; /* `base` is what is being read of the desktop's content */
	unsigned flags;
	void (*done)(void *context, int error, const struct file_slice *slice);
	void *context;
};

/* The struct extents of the file's ops, oldest first; or NULL if there are none. */
static GPtrArray *extents_of(const struct oplog *log, uint64_t ino, bool with_deferred)
{
	const struct node_ops *node_ops = oplog_node_ops(log, ino);
	GPtrArray *stack = NULL;
	for (int unlogged = 0; node_ops && unlogged < 2; unlogged++) {
		QUEUE_EACH(each, unlogged ? &node_ops->unlogged : &node_ops->ops) {
			const struct op *op = each->data;
			if (op->ino != ino || !op->extents || (op->deferred && !with_deferred))
				continue;
			stack = stack ? stack : g_ptr_array_new();
			g_ptr_array_add(stack, op->extents);
		}
	}
	return stack;
}

static struct extent needs(const struct oplog *log, uint64_t ino, struct extent range, bool with_deferred)
{
	g_autoptr(GPtrArray) stack = extents_of(log, ino, with_deferred);
	/* Trimming by one op can move an end of the range into another op's extent, so repeat. */
	for (uint64_t length = 0; stack && length != range.end - range.start;) {
		length = range.end - range.start;
		for (unsigned i = 0; i < stack->len; i++)
			range = extents_uncovered(stack->pdata[i], range);
	}
	return range;
}

struct extent view_needs(const struct oplog *log, uint64_t ino, struct extent range)
{
	return needs(log, ino, range, true);
}

struct extent view_log_needs(const struct oplog *log, uint64_t ino, struct extent range)
{
	return needs(log, ino, range, false);
}

/* Whether `offset` is in the set. Lowers *end to where that changes. */
static bool is_within(const GArray *ranges, uint64_t offset, uint64_t *end)
{
	const struct extent *next = ranges_at(ranges, ranges_search(ranges, offset));
	if (next)
		*end = MIN(*end, next->start <= offset ? next->end : next->start);
	return next && next->start <= offset;
}

static struct stretch stretch_at(const struct oplog *log, uint64_t ino, const GPtrArray *stack,
				 struct extent range)
{
	for (unsigned i = stack ? stack->len : 0; i--;) {
		const struct extents *extents = stack->pdata[i];
		if (is_within(extents->ranges, range.start, &range.end))
			return (struct stretch){STRETCH_DATA, range.end};
		if (range.start >= extents->keep || is_within(extents->zeroes, range.start, &range.end))
			return (struct stretch){STRETCH_HOLE, range.end};
		range.end = MIN(range.end, extents->keep);
	}
	struct stretch base = holes_stretch(content_holes(log->parts.content), ino, range.start);
	return (struct stretch){base.kind, MIN(base.end, range.end)};
}

/* As on a disk, a block with any data in it is all data. Archives need holes to be aligned. */
bool view_seek(const struct oplog *log, uint64_t ino, bool for_data, bool is_exact, uint64_t *offset)
{
	struct attr attr;
	view_attr(log, ino, &attr);
	g_autoptr(GPtrArray) stack = extents_of(log, ino, true);
	uint64_t at = *offset / HOLE_BLOCK * HOLE_BLOCK, hole = at, found = attr.size;
	while (at < attr.size && found == attr.size) {
		struct stretch stretch = stretch_at(log, ino, stack, (struct extent){at, attr.size});
		if (stretch.kind == STRETCH_UNMAPPED && is_exact) {
			*offset = at;
			return false;
		}
		if (stretch.kind != STRETCH_HOLE) {
			hole = (stretch.end + HOLE_BLOCK - 1) / HOLE_BLOCK * HOLE_BLOCK;
			found = for_data ? at / HOLE_BLOCK * HOLE_BLOCK : found;
		} else if (!for_data && stretch.end >= MIN(hole + HOLE_BLOCK, attr.size)) {
			found = hole;
		}
		at = MAX(stretch.end, hole);
	}
	*offset = MAX(*offset, found);
	return true;
}

static void apply_extents_and_finish(struct view_read *reading, const GPtrArray *stack,
				     const struct file_slice *base)
{
	const struct extents *top = stack->pdata[stack->len - 1];
	uint64_t offset = reading->wanted.start;
	g_autofree uint8_t *buffer = g_malloc0(reading->wanted.end - offset + 1);
	struct file_slice slice = {buffer, CLAMP(top->size, offset, reading->wanted.end) - offset, base->tier,
				   false};
	if (base->size)
		memcpy(buffer + (reading->base.start - offset), base->data, base->size);
	/* Our changes over somebody else's new version would be content that nobody wrote. */
	int error = base->unstable ? -ESTALE : 0;
	for (unsigned i = 0; !error && i < stack->len; i++)
		error = extents_apply(stack->pdata[i], offset, buffer, slice.size);
	reading->done(reading->context, error, &slice);
}

/* The ops may have changed while the base was being fetched, so work out again what is needed. */
static void on_base(void *context, int error, const struct file_slice *base)
{
	struct view_read *reading = context;
	struct extent needed = view_needs(reading->log, reading->ino, reading->wanted);
	if (!error && needed.start < needed.end &&
	    (needed.start < reading->base.start || needed.end > reading->base.end)) {
		reading->base = needed;
		content_read(reading->log->parts.content, reading->ino, needed.start,
			     needed.end - needed.start, reading->flags, on_base, reading);
		return;
	}
	g_autoptr(GPtrArray) stack = error ? NULL : extents_of(reading->log, reading->ino, true);
	if (stack)
		apply_extents_and_finish(reading, stack, base);
	else
		reading->done(reading->context, error, base);
	g_free(reading);
}

void view_read(const struct oplog *log, uint64_t ino, uint64_t offset, size_t size, unsigned flags,
	       void (*done)(void *context, int error, const struct file_slice *slice), void *context)
{
	struct view_read *reading = g_new(struct view_read, 1);
	*reading = (struct view_read){log, ino, {offset, offset + size}, {0, 0}, flags, done, context};
	on_base(reading, 0, &(struct file_slice){0});
}
