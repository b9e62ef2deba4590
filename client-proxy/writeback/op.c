#include "client-proxy/writeback/op.h"

#include <string.h>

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
	g_free(op->from.name);
	g_free(op->to.name);
	g_free(op->target);
	g_free(op);
}

uint64_t op_loser(const struct op *op)
{
	return op->kind == CHANGE_REMOVE ? op->ino : op->victim;
}

struct dir_entry dir_entry_copy(uint64_t folder, const char *name)
{
	return (struct dir_entry){folder, folder ? g_strdup(name) : NULL};
}

void dir_entry_set(struct dir_entry *entry, uint64_t folder, const char *name)
{
	char *old = entry->name;
	*entry = dir_entry_copy(folder, name);
	g_free(old);
}

bool dir_entry_equal(const struct dir_entry *a, const struct dir_entry *b)
{
	return a->folder && a->folder == b->folder && !strcmp(a->name, b->name);
}

struct op *op_before(const struct op *op, enum op_link link)
{
	return op->links[link].prev ? op->links[link].prev->data : NULL;
}

struct op *op_after(const struct op *op, enum op_link link)
{
	return op->links[link].next ? op->links[link].next->data : NULL;
}
