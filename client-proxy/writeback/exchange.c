#include "client-proxy/writeback/exchange.h"

#include <sodium.h>

#include "client-proxy/writeback/internal.h"
#include "client-proxy/writeback/rewrite.h"
#include "client-proxy/writeback/view.h"

char *exchange_temporary_name(void)
{
	return g_strdup_printf("stagefs-moving-%08x%08x", randombytes_random(), randombytes_random());
}

static struct op *rename_for(const struct oplog *log, const struct op *exchange, uint64_t ino,
			     const struct dir_entry *from, const struct dir_entry *to)
{
	struct attr attr;
	struct op *op = op_new(CHANGE_RENAME, ino, view_attr(log, ino, &attr) ? attr.mode : S_IFREG);
	op->flags |= exchange->flags & CHANGE_FORCE;
	op->from = dir_entry_copy(from->folder, from->name);
	op->to = dir_entry_copy(to->folder, to->name);
	op->ctime = exchange->ctime;
	op->name_time = exchange->name_time;
	return op;
}

void exchange_split(struct oplog *log, struct op *op, uint64_t direct)
{
	uint64_t parked = direct == op->ino ? op->victim : op->ino;
	const struct dir_entry *parked_at = direct == op->ino ? &op->to : &op->from;
	const struct dir_entry *direct_at = direct == op->ino ? &op->from : &op->to;
	g_autofree char *name = exchange_temporary_name();
	struct dir_entry temporary = {parked_at->folder, name};
	struct op *renames[] = {rename_for(log, op, parked, parked_at, &temporary),
				rename_for(log, op, direct, direct_at, parked_at),
				rename_for(log, op, parked, &temporary, direct_at)};
	for (size_t i = 0; i < G_N_ELEMENTS(renames); i++)
		rewrite_insert(log, renames[i], op);
	rewrite_drop(log, op);
}

/* The first exchange in the queue that comes after `op` and that the pump cannot have, or NULL. */
static struct op *exchange_after(const GQueue *queue, const struct op *op)
{
	QUEUE_EACH(each, queue) {
		struct op *later = each->data;
		if (later->seq > op->seq && later->kind == CHANGE_EXCHANGE && !later->maybe_sent)
			return later;
	}
	return NULL;
}

void exchange_split_on_name(struct oplog *log, const struct op *op)
{
	const GQueue *ops = &oplog_name_ops(log, op->to.folder, op->to.name)->ops;
	for (struct op *later; (later = exchange_after(ops, op));)
		exchange_split(log, later,
			       dir_entry_equal(&later->from, &op->to) ? later->ino : later->victim);
}

void exchange_split_on_nodes(struct oplog *log, const struct op *op)
{
	const uint64_t nodes[] = {op->ino, op->victim};
	for (size_t i = 0; i < G_N_ELEMENTS(nodes) && nodes[i]; i++)
		for (struct op *later; (later = exchange_after(&oplog_node_ops(log, nodes[i])->ops, op));)
			exchange_split(log, later, nodes[i]);
}

/* What the desktop will have at `entry`; 0 also if it has removed that folder. */
static uint64_t occupant_of(const struct oplog *log, const struct dir_entry *entry)
{
	g_autofree char *above = view_path(log, entry->folder, VIEW_SENT, NULL);
	return above ? view_child(log, entry->folder, entry->name, VIEW_SENT) : 0;
}

/* Whether a desktop editor has replaced the file `ino` with `other`, and nothing but the exchange is
 * affected. */
static bool is_replaced(const struct oplog *log, uint64_t ino, uint64_t other)
{
	struct attr old, new;
	g_autofree char *path = view_path(log, ino, VIEW_SENT, NULL);
	return !path && oplog_node_ops(log, ino)->ops.length == 1 && !oplog_node_ops(log, other) &&
	       mirror_attr(log->db, ino, &old) && S_ISREG(old.mode) && mirror_attr(log->db, other, &new) &&
	       S_ISREG(new.mode);
}

void exchange_resolve(struct oplog *log, struct op *op)
{
	uint64_t at_from = occupant_of(log, &op->from), at_to = occupant_of(log, &op->to);
	if (at_to == op->ino || at_from == op->victim)
		rewrite_drop(log, op); /* the desktop has done it, or has moved one over the other */
	else if (is_replaced(log, op->ino, at_from))
		rewrite_retarget(log, op->ino, at_from);
	else if (is_replaced(log, op->victim, at_to))
		rewrite_retarget(log, op->victim, at_to);
	else /* conflicts are then reported under real names, and not the temporary one */
		exchange_split(log, op, at_from == op->ino ? op->victim : op->ino);
}
