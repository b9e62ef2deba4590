#include "client-proxy/writeback/op.h"

#include "common/base/clock.h"
#include "common/proto/xattrs.h"

struct op *op_new(enum change_kind kind, uint64_t ino, uint32_t mode)
{
	int64_t now = clock_wall();
	struct op *op = g_new(struct op, 1);
	*op = (struct op){.kind = kind,
			  .ino = ino,
			  .mode = mode,
			  .atime = now,
			  .mtime = now,
			  .ctime = now,
			  .name_time = now};
	if (kind == CHANGE_CREATE)
		op->flags = CHANGE_SET_MODE | CHANGE_SET_ATIME | CHANGE_SET_MTIME;
	if (kind == CHANGE_CREATE || kind == CHANGE_RENAME)
		op->flags |= CHANGE_OWN_XATTRS;
	for (int i = 0; i < OP_LINKS; i++)
		op->links[i].data = op;
	return op;
}

void op_free(struct op *op)
{
	g_clear_pointer(&op->extents, extents_free);
	g_clear_pointer(&op->copies, g_array_unref);
	g_bytes_unref(op->xattrs);
	g_free(op->from.name);
	g_free(op->to.name);
	g_free(op->target);
	g_free(op);
}

void op_add_xattrs(struct op *op, GBytes *edits)
{
	if (!edits)
		return;
	g_autoptr(GBytes) old = op->xattrs;
	op->xattrs = op->kind == CHANGE_CREATE ? xattrs_apply(old, edits) : xattrs_combine(old, edits);
	if (!g_bytes_get_size(op->xattrs))
		g_clear_pointer(&op->xattrs, g_bytes_unref);
}

bool op_inherits_xattrs(const struct op *op)
{
	return (op->kind == CHANGE_CREATE || op->kind == CHANGE_RENAME) && !(op->flags & CHANGE_OWN_XATTRS);
}

uint64_t op_unlinked_ino(const struct op *op)
{
	return op->kind == CHANGE_REMOVE ? op->ino : op->kind == CHANGE_EXCHANGE ? 0 : op->victim;
}

uint64_t op_node_at(const struct op *op, const struct dir_entry *entry)
{
	return dir_entry_equal(&op->to, entry) ? op->ino : op->kind == CHANGE_EXCHANGE ? op->victim : 0;
}

struct op *op_before(const struct op *op, enum op_link link)
{
	return op->links[link].prev ? op->links[link].prev->data : NULL;
}

struct op *op_after(const struct op *op, enum op_link link)
{
	return op->links[link].next ? op->links[link].next->data : NULL;
}
