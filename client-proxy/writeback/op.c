#include "client-proxy/writeback/op.h"

#include "common/base/clock.h"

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
	for (int i = 0; i < OP_LINKS; i++)
		op->links[i].data = op;
	return op;
}

void op_free(struct op *op)
{
	g_clear_pointer(&op->extents, extents_free);
	g_clear_pointer(&op->copies, g_array_unref);
	g_free(op->from.name);
	g_free(op->to.name);
	g_free(op->target);
	g_free(op);
}

uint64_t op_unlinked_ino(const struct op *op)
{
	return op->kind == CHANGE_REMOVE ? op->ino : op->victim;
}

struct op *op_before(const struct op *op, enum op_link link)
{
	return op->links[link].prev ? op->links[link].prev->data : NULL;
}

struct op *op_after(const struct op *op, enum op_link link)
{
	return op->links[link].next ? op->links[link].next->data : NULL;
}
