#include "client-proxy/writeback/rewrite.h"

#include "client-proxy/writeback/internal.h"

void rewrite_begin(struct oplog *log, struct op *op)
{
	oplog_announce(log, op);
	oplog_detach(log, op);
}

void rewrite_end(struct oplog *log, struct op *op)
{
	oplog_announce(log, op);
	oplog_attach(log, op);
	oplog_save(log, op);
}

void rewrite_drop(struct oplog *log, struct op *op)
{
	oplog_announce(log, op);
	oplog_drop(log, op);
}

void rewrite_insert(struct oplog *log, struct op *op, struct op *next)
{
	oplog_announce(log, op);
	oplog_insert(log, op, next);
	oplog_save(log, op);
}

void rewrite_drop_all_but_xattrs(struct oplog *log, struct op *op)
{
	if (op->xattrs && !op_inherits_xattrs(op)) {
		struct op *rest = op_new(CHANGE_SETATTR, op->ino, op->mode);
		rest->flags = CHANGE_FORCE;
		op_add_xattrs(rest, op->xattrs);
		rewrite_insert(log, rest, op);
	}
	rewrite_drop(log, op);
}

static struct op *first_naming(const struct oplog *log, uint64_t ino)
{
	const struct node_ops *node_ops = oplog_node_ops(log, ino);
	const GList *first = !node_ops		  ? NULL
			     : node_ops->ops.head ? node_ops->ops.head
						  : node_ops->inside.head;
	return first ? first->data : NULL;
}

void rewrite_retarget(struct oplog *log, uint64_t ino, uint64_t replacement)
{
	for (struct op *op; (op = first_naming(log, ino));) {
		uint64_t *nodes[] = {&op->ino, &op->victim, &op->from.folder, &op->to.folder};
		rewrite_begin(log, op);
		for (size_t i = 0; i < G_N_ELEMENTS(nodes); i++)
			if (*nodes[i] == ino)
				*nodes[i] = replacement;
		rewrite_end(log, op);
	}
}
