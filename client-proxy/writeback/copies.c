#include "client-proxy/writeback/copies.h"

#include "client-proxy/writeback/internal.h"

enum { COPIES_MAX = 4096 }; /* for one op */

/* An op's copies are sorted, and do not overlap. */
static struct copied_range *copy_at(const struct op *op, unsigned index)
{
	return op->copies && index < op->copies->len ? &g_array_index(op->copies, struct copied_range, index)
						     : NULL;
}

static unsigned search(const struct op *op, uint64_t offset)
{
	unsigned low = 0, high = op->copies ? op->copies->len : 0;
	while (low < high) {
		unsigned middle = low + (high - low) / 2;
		if (copy_at(op, middle)->range.end > offset)
			high = middle;
		else
			low = middle + 1;
	}
	return low;
}

const struct copied_range *copies_next(const struct op *op, uint64_t offset)
{
	return copy_at(op, search(op, offset));
}

void copies_forget(struct op *op, struct extent range)
{
	unsigned index = search(op, range.start);
	for (const struct copied_range *copy; (copy = copy_at(op, index)) && copy->range.start < range.end;) {
		struct copied_range head = *copy, tail = *copy;
		head.range.end = range.start;
		tail.source_offset += range.end - tail.range.start;
		tail.range.start = range.end;
		g_array_remove_index(op->copies, index);
		if (tail.range.start < tail.range.end && op->copies->len < COPIES_MAX)
			g_array_insert_val(op->copies, index, tail);
		if (head.range.start < head.range.end)
			g_array_insert_vals(op->copies, index++, &head, 1);
	}
}

static void add(struct op *op, const struct copied_range *copy)
{
	copies_forget(op, copy->range);
	if (!op->copies)
		op->copies = g_array_new(false, false, sizeof *copy);
	unsigned index = search(op, copy->range.start);
	struct copied_range *before = index ? copy_at(op, index - 1) : NULL;
	if (before && before->range.end == copy->range.start && before->source == copy->source &&
	    before->source_mtime == copy->source_mtime &&
	    before->source_offset + (before->range.end - before->range.start) == copy->source_offset)
		before->range.end = copy->range.end;
	else if (op->copies->len < COPIES_MAX)
		g_array_insert_vals(op->copies, index, copy, 1);
}

/* The write went into the file's last op, which it may also have filled and saved. */
void copies_note(struct oplog *log, uint64_t ino, const struct copied_range *copy)
{
	const struct node_ops *node_ops = oplog_node_ops(log, ino);
	struct op *op = node_ops && node_ops->ops.tail ? node_ops->ops.tail->data : NULL;
	if (op && op->ino == ino && op->extents)
		add(op, copy);
}

void copies_merge(struct op *target, const struct op *store)
{
	copies_forget(target, (struct extent){store->extents->keep, UINT64_MAX});
	for (unsigned i = 0; target->copies && i < store->extents->ranges->len; i++)
		copies_forget(target, g_array_index(store->extents->ranges, struct extent, i));
	for (unsigned i = 0; target->copies && i < store->extents->zeroes->len; i++)
		copies_forget(target, g_array_index(store->extents->zeroes, struct extent, i));
	for (unsigned i = 0; copy_at(store, i); i++)
		add(target, copy_at(store, i));
}
