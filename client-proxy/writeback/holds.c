#include "client-proxy/writeback/holds.h"

#include "client-proxy/writeback/internal.h"

static struct inode *unlinked_while_open(const struct oplog *log, const struct op *op)
{
	struct inode *inode = inodes_find(log->parts.inodes, op_unlinked_ino(op));
	return inode && inode->opens ? inode : NULL;
}

/* The desktop's id of the file that the op asks to have held, or 0. */
static uint64_t held_id(const struct oplog *log, const struct op *op)
{
	struct attr attr;
	return op->flags & CHANGE_HOLD && mirror_attr(log->db, op_unlinked_ino(op), &attr) ? attr.id : 0;
}

static void send_release(struct link *link, uint64_t id)
{
	if (!id || !link_is_up(link))
		return;
	GByteArray *message = tunnel_message(MSG_RELEASE, 0);
	wire_put_u64(message, id);
	link_send(link, LANE_URGENT, message);
}

void holds_mark(const struct oplog *log, struct op *op)
{
	op->flags = (op->flags & ~CHANGE_HOLD) | (unlinked_while_open(log, op) ? CHANGE_HOLD : 0);
}

void holds_note_applied(struct oplog *log, const struct op *op)
{
	uint64_t id = held_id(log, op);
	struct inode *inode = id ? unlinked_while_open(log, op) : NULL;
	if (inode)
		inode->held = id;
	else
		send_release(log->parts.link, id);
}

void holds_release(struct oplog *log, struct inode *inode)
{
	send_release(log->parts.link, inode->held);
	inode->held = 0;
}

void holds_put(const struct oplog *log, GByteArray *hello)
{
	g_autoptr(GList) inodes = inodes_in_use(log->parts.inodes);
	for (GList *each = inodes; each; each = each->next)
		if (((struct inode *)each->data)->held)
			wire_put_u64(hello, ((struct inode *)each->data)->held);
	/* These may have been applied without our hearing of it. */
	QUEUE_EACH(each, &log->ops) {
		const struct op *op = each->data;
		uint64_t id = op->maybe_sent ? held_id(log, op) : 0;
		if (id)
			wire_put_u64(hello, id);
	}
}
