#include "client-proxy/writeback/unsent.h"

#include <errno.h>

#include "client-proxy/writeback/check.h"
#include "client-proxy/writeback/internal.h"
#include "client-proxy/writeback/op_paths.h"
#include "client-proxy/writeback/view.h"

unsigned unsent_changes(const struct oplog *log)
{
	return log->ops.length + log->applied.length;
}

uint64_t unsent_bytes(const struct oplog *log)
{
	return log->bytes;
}

uint64_t unsent_bytes_on(const struct oplog *log, const struct volume *volume)
{
	if (volumes_all(log->parts.volumes)->len == 1)
		return log->bytes;
	uint64_t bytes = 0;
	QUEUE_EACH(each, &log->ops) {
		const struct op *op = each->data;
		bytes += op->extents && view_volume(log, op->ino) == volume ? op->extents->bytes : 0;
	}
	return bytes;
}

bool unsent_has_changes(const struct oplog *log, uint64_t ino)
{
	const struct node_ops *node_ops = oplog_node_ops(log, ino);
	return node_ops && node_ops->ops.head;
}

bool unsent_affects(const struct oplog *log, uint64_t ino)
{
	return oplog_node_ops(log, ino);
}

bool unsent_may_concern(const struct oplog *log, uint64_t ino)
{
	const struct node_ops *node_ops = oplog_node_ops(log, ino);
	return log->applied.head || (node_ops && (node_ops->ops.head || node_ops->inside.head));
}

int unsent_error(const struct oplog *log, uint64_t ino, int64_t mark)
{
	const struct node_ops *node_ops = oplog_node_ops(log, ino);
	const struct op *left = !node_ops ? NULL : node_ops->ops.head ? node_ops->ops.head->data : NULL;
	if (node_ops && !left && node_ops->inside.head)
		left = node_ops->inside.head->data;
	if (!left || left->seq > mark || left->open_since)
		return 0;
	if (view_absent_volume(log, ino))
		return -EHOSTUNREACH;
	while (left && left->state != OP_REFUSED)
		left = op_before(left, IN_LOG);
	return left ? -left->error : -EIO;
}

unsigned unsent_unblockers(const struct oplog *log, int64_t mark)
{
	unsigned count = 0;
	QUEUE_EACH(each, &log->ops) {
		const struct op *op = each->data;
		bool only_adds = (op->kind == CHANGE_CREATE || op->kind == CHANGE_LINK) && !op->victim;
		count += op->seq <= mark && !only_adds;
	}
	return count;
}

static char *refused_path(const struct oplog *log, const struct op *op)
{
	char *path = view_path(log, op->ino, VIEW_ALL, NULL);
	if (!path)
		path = mirror_path(log->db, op->ino);
	return path ? path
		    : g_strdup(op->to.folder	 ? op->to.name
			       : op->from.folder ? op->from.name
						 : "a removed file");
}

struct unsent_obstacle unsent_obstacle(const struct oplog *log, int64_t mark)
{
	struct unsent_obstacle obstacle = {0};
	QUEUE_EACH(each, &log->ops) {
		const struct op *op = each->data;
		if (op->seq > mark)
			break;
		obstacle.any_left = true;
		if ((obstacle.absent = check_absent_volume(log, op)))
			break;
		if (op->state == OP_REFUSED)
			return (struct unsent_obstacle){true, NULL, refused_path(log, op), op->error};
	}
	return obstacle;
}

unsigned unsent_each_refused(const struct oplog *log, unsigned max,
			     void (*visit)(void *context, const char *path, int error), void *context)
{
	unsigned count = 0;
	QUEUE_EACH(each, &log->ops) {
		const struct op *op = each->data;
		if (!op->error || count++ >= max)
			continue;
		g_autofree char *path = refused_path(log, op);
		visit(context, path, op->error);
	}
	return count;
}

struct report {
	const struct oplog *log;
	struct op_paths *paths;
	GHashTable *by_path;
	GPtrArray *files;  /* in the order of their first ops */
	GHashTable *stuck; /* for each refused or blocked op, the refused op that is the cause */
};

static unsigned actions_of(const struct op *op)
{
	unsigned replaced = op->victim ? 1U << ACTION_REPLACED : 0;
	switch (op->kind) {
	case CHANGE_CREATE:
		return replaced ? replaced : 1U << ACTION_CREATED;
	case CHANGE_LINK:
		return replaced | 1U << ACTION_LINKED;
	case CHANGE_RENAME:
		return replaced | 1U << ACTION_RENAMED;
	case CHANGE_EXCHANGE:
		return 1U << ACTION_EXCHANGED;
	case CHANGE_REMOVE:
		return 1U << ACTION_REMOVED;
	default:
		return (op->extents ? 1U << ACTION_WRITTEN : 0) |
		       (op->flags & CHANGE_SET_MODE ? 1U << ACTION_MODE_SET : 0) |
		       (op->xattrs ? 1U << ACTION_XATTRS_SET : 0) |
		       (!op->extents && op->flags & (CHANGE_SET_ATIME | CHANGE_SET_MTIME)
				? 1U << ACTION_TIMES_SET
				: 0);
	}
}

/* The refused op that `op` waits for, directly or not, or NULL. It follows the rules of check.c. */
static struct op *blocked_by(const struct report *report, const struct op *op)
{
	struct op *cause = g_hash_table_lookup(report->stuck, locked_changes_before(report->log, op));
	for (enum op_link link = IN_SUBJECT; !cause && link <= IN_TO; link++)
		cause = g_hash_table_lookup(report->stuck, op_before(op, link));
	const GList *first = op->to.folder ? oplog_node_ops(report->log, op->to.folder)->ops.head : NULL;
	if (!cause && first && ((struct op *)first->data)->kind == CHANGE_CREATE)
		cause = g_hash_table_lookup(report->stuck, first->data);
	if (S_ISDIR(op->mode) && op_unlinked_ino(op))
		for (const GList *each = oplog_node_ops(report->log, op_unlinked_ino(op))->inside.head;
		     each && !cause; each = each->next)
			cause = g_hash_table_lookup(report->stuck, each->data);
	return cause;
}

static struct unsent_file *file_at(struct report *report, const char *path)
{
	struct unsent_file *file = g_hash_table_lookup(report->by_path, path);
	if (file)
		return file;
	file = g_new(struct unsent_file, 1);
	*file = (struct unsent_file){.path = *path ? path : "."};
	g_hash_table_insert(report->by_path, (char *)path, file);
	g_ptr_array_add(report->files, file);
	return file;
}

static void add_op(struct report *report, struct op *op)
{
	struct unsent_file *file = file_at(report, op_paths_of_op(report->paths, op));
	bool applied = op->state == OP_APPLIED;
	struct op *cause = applied ? NULL : op->error ? op : blocked_by(report, op);
	const struct volume *absent = applied ? NULL : check_absent_volume(report->log, op);
	file->absent = absent ? absent : file->absent;
	bool sending = (applied || op->maybe_sent) && !absent && link_is_up(report->log->parts.link);
	enum unsent_progress progress = cause == op ? UNSENT_REFUSED
					: cause	    ? UNSENT_BLOCKED
					: sending   ? UNSENT_SENDING
						    : UNSENT_WAITING;
	if (cause)
		g_hash_table_insert(report->stuck, op, cause);
	if (progress > file->progress) {
		file->progress = progress;
		file->error = cause ? cause->error : 0;
		file->behind = progress == UNSENT_BLOCKED ? op_paths_of_op(report->paths, cause) : NULL;
	}
	if (op->from.folder && op->to.folder && !file->from && chain_survives(op))
		file->from = op_paths_of_dir_entry(report->paths, &op->from);
	file->actions |= actions_of(op);
	file->changes++;
	file->bytes += op->extents ? op->extents->bytes : 0;
}

void unsent_each_file(const struct oplog *log, unsigned max,
		      void (*visit)(void *context, const struct unsent_file *file), void *context)
{
	g_autoptr(OpPaths) paths = op_paths_new(log);
	g_autoptr(GHashTable) by_path = g_hash_table_new(g_str_hash, g_str_equal);
	g_autoptr(GHashTable) stuck = g_hash_table_new(NULL, NULL);
	g_autoptr(GPtrArray) files = g_ptr_array_new_with_free_func(g_free);
	struct report report = {log, paths, by_path, files, stuck};
	for (const GList *each = log->applied.head; each && max; each = each->next, max--)
		add_op(&report, each->data);
	for (const GList *each = log->ops.head; each && max; each = each->next, max--)
		add_op(&report, each->data);
	for (unsigned i = 0; i < files->len; i++)
		visit(context, files->pdata[i]);
}
