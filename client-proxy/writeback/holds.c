#include "client-proxy/writeback/holds.h"

#include "client-proxy/writeback/internal.h"

/* Most files are closed again within this time, and then cost no message. */
#define HOLD_DELAY (50 * MILLISECOND)
enum { FIRST_READ_SIZE = 2 * CHUNK_SIZE }; /* a file up to this size is fetched whole by its first read */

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

static void set_held(struct oplog *log, struct inode *inode, uint64_t id)
{
	if (inode->held != id)
		send_release(log->parts.link, inode->held);
	log->holds.count += !!id - !!inode->held;
	inode->held = id;
}

/* Returns false if it has to wait until another file is released. */
static bool send_hold(struct oplog *log, struct inode *inode)
{
	struct link *link = log->parts.link;
	struct attr attr;
	if (!link_is_up(link) || !link_has_feature(link, FEATURE_HOLDS))
		return true;
	if (!inode->held && log->holds.count >= OPEN_HOLDS_MAX)
		return false;
	g_autofree char *path = mirror_path(log->db, inode->ino);
	if (!mirror_attr(log->db, inode->ino, &attr) || !attr.id || !attr.size)
		return true;
	set_held(log, inode, attr.id);
	GByteArray *message = tunnel_message(MSG_HOLD, 0);
	wire_put_string(message, path);
	wire_put_u64(message, attr.id);
	link_send(link, LANE_URGENT, message);
	return true;
}

static int send_if_possible(void *ino, G_GNUC_UNUSED void *value, void *context)
{
	struct oplog *log = context;
	return send_hold(log, inodes_find(log->parts.inodes, *(uint64_t *)ino));
}

static void send_due(void *context)
{
	struct oplog *log = context;
	g_hash_table_foreach_remove(log->holds.due, send_if_possible, log);
}

static void hold_later(struct oplog *log, struct inode *inode)
{
	g_hash_table_add(log->holds.due, &inode->ino);
	timer_within(&log->holds.send, log->parts.loop, HOLD_DELAY, send_due, log);
}

void holds_note_open(struct oplog *log, struct inode *inode, uint64_t size)
{
	if (inode->wants_hold)
		return;
	inode->wants_hold = true;
	bool is_urgent = size > FIRST_READ_SIZE && content_cached(log->parts.content, inode->ino) < size;
	if (!is_urgent || !send_hold(log, inode))
		hold_later(log, inode);
}

static void on_mirror(void *context, const struct mirror_change *change)
{
	struct oplog *log = context;
	struct inode *inode = inodes_find(log->parts.inodes, change->ino);
	if (inode && inode->wants_hold)
		hold_later(log, inode);
}

/* The pump may be a new one, or may have given up on us. */
static void on_link(void *context, bool up)
{
	struct oplog *log = context;
	g_autoptr(GList) inodes = up ? inodes_in_use(log->parts.inodes) : NULL;
	for (GList *each = inodes; each; each = each->next)
		if (((struct inode *)each->data)->wants_hold)
			hold_later(log, each->data);
	send_due(log);
}

void holds_start(struct oplog *log)
{
	log->holds.due = g_hash_table_new(g_int64_hash, g_int64_equal);
	mirror_watch(log->parts.mirror, on_mirror, log);
	link_watch(log->parts.link, on_link, log);
}

void holds_stop(struct oplog *log)
{
	link_unwatch(log->parts.link, log);
	mirror_unwatch(log->parts.mirror, log);
	timer_stop(&log->holds.send);
	g_hash_table_unref(log->holds.due);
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
		set_held(log, inode, id);
	else
		send_release(log->parts.link, id);
}

void holds_release(struct oplog *log, struct inode *inode)
{
	g_hash_table_remove(log->holds.due, &inode->ino);
	if (inode->held && g_hash_table_size(log->holds.due))
		timer_within(&log->holds.send, log->parts.loop, HOLD_DELAY, send_due, log);
	set_held(log, inode, 0);
	inode->wants_hold = false;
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
