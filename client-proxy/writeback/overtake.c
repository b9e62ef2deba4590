#include "client-proxy/writeback/overtake.h"

#include "client-proxy/writeback/bases.h"
#include "client-proxy/writeback/check.h"
#include "client-proxy/writeback/internal.h"

enum { SMALL_MAX = DELTA_MIN - 1, SEARCHED_MAX = 512 /* ops */ };

static bool is_large(const struct op *op)
{
	return op->extents && op->extents->bytes + op->extents->zero_bytes > SMALL_MAX;
}

/*
 * Whether it is a large write that may be overtaken, or a later write or chmod that waits behind one.
 * Removals wait too, because the large file may hold the only other copy of what they remove, as an archive
 * does.
 */
static bool may_be_overtaken(const struct op *op)
{
	const struct op *before = op_before(op, IN_SUBJECT);
	bool follows = before && before->state != OP_SENT;
	if (op->kind == CHANGE_REMOVE)
		return true;
	if (op->kind == CHANGE_SETATTR)
		return follows;
	return op->is_plain_write && !op->victim && (follows || is_large(op));
}

/* A large file on the desktop may be the source of what is being uploaded, so it is left as it is. */
static bool is_large_on_desktop(const struct oplog *log, uint64_t ino)
{
	struct attr attr;
	return ino && mirror_attr(log->db, ino, &attr) && S_ISREG(attr.mode) && attr.size > SMALL_MAX;
}

/*
 * A failure interrupts the upload, so an op that has failed before does not go ahead of it. Nor does a
 * change to a folder, which the upload may be inside.
 */
static bool may_overtake(const struct oplog *log, const struct op *op)
{
	return !is_large(op) && !op->error && !op->failures && !op->base_failures &&
	       !is_large_on_desktop(log, op->ino) && !is_large_on_desktop(log, op->victim) &&
	       (!S_ISDIR(op->mode) || op->kind == CHANGE_CREATE) && check_op(log, op) == VERDICT_READY;
}

struct op *overtake_next(const struct oplog *log, const struct op *upload)
{
	if (!may_be_overtaken(upload))
		return NULL;
	/* An op before the upload may have become ready since that began, as when its file was closed. */
	struct op *op = log->cursor;
	for (int searched = 0; op && searched < SEARCHED_MAX; op = op_after(op, IN_LOG), searched++)
		if (op->state == OP_WAITING && !op->open_since && !may_be_overtaken(op))
			return may_overtake(log, op) ? op : NULL;
	return NULL;
}

void overtake_forbid(const struct oplog *log, uint64_t ino)
{
	const struct node_ops *node_ops = oplog_node_ops(log, ino);
	for (const GList *each = node_ops ? node_ops->ops.head : NULL; each; each = each->next)
		((struct op *)each->data)->is_plain_write = false;
}
