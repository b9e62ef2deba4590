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
