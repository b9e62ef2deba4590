#include "client-proxy/writeback/copy_name.h"

#include "client-proxy/writeback/exchange.h"
#include "client-proxy/writeback/internal.h"
#include "client-proxy/writeback/rewrite.h"
#include "client-proxy/writeback/view.h"

static struct dir_entry free_copy_name(const struct oplog *log, const struct dir_entry *entry,
				       enum copy_gaps gaps)
{
	for (int attempt = 1;; attempt++) {
		char *name = conflicts_copy_name(entry->name, link_device(log->parts.link), clock_wall(),
						 gaps, attempt);
		if (!oplog_name_ops(log, entry->folder, name) && !mirror_child(log->db, entry->folder, name))
			return (struct dir_entry){entry->folder, name};
		g_free(name);
	}
}

void copy_name_use(struct oplog *log, struct op *op, enum conflict_kind kind, enum copy_gaps gaps)
{
	exchange_split_on_name(log, op);
	struct dir_entry contested = dir_entry_copy(op->to.folder, op->to.name),
			 copy = free_copy_name(log, &contested, gaps);
	g_autoptr(GPtrArray) ops = g_ptr_array_new();
	for (const GList *each = &op->links[IN_TO]; each; each = each->next) {
		const struct op *later = each->data;
		bool arrives = dir_entry_equal(&later->to, &contested);
		if (later != op && arrives && !later->victim)
			break;
		g_ptr_array_add(ops, each->data);
		if (!arrives)
			break;
	}
	struct inode *inode = inodes_find(log->parts.inodes, op->ino);
	if (inode && inode->opens)
		inode->became_copy = true;
	uint64_t last_there = 0;
	bool stays = false;
	for (unsigned i = 0; i < ops->len; i++) {
		struct op *later = ops->pdata[i];
		bool arrives = dir_entry_equal(&later->to, &contested);
		rewrite_begin(log, later);
		dir_entry_set(arrives ? &later->to : &later->from, copy.folder, copy.name);
		locked_changes_note_copy(log, later->ino, copy.name);
		later->victim = later == op ? 0 : later->victim;
		last_there = arrives ? later->ino : last_there;
		stays = arrives;
		rewrite_end(log, later);
	}
	/* If our file is later renamed or removed, no copy remains. Report that the desktop's was kept. */
	if (!stays && gaps == COPY_WHOLE && kind == CONFLICT_BOTH_CHANGED)
		conflicts_record(log, CONFLICT_NOT_REMOVED, &contested,
				 view_child(log, contested.folder, contested.name, VIEW_SENT), COPY_WHOLE);
	else
		conflicts_record(log, kind, &contested, last_there, gaps);
	g_free(contested.name);
	g_free(copy.name);
}

void copy_name_mark_partial(struct oplog *log, uint64_t ino, enum copy_gaps gaps)
{
	g_autoptr(GPtrArray) namings = g_ptr_array_new();
	QUEUE_EACH(each, &oplog_node_ops(log, ino)->ops) {
		struct op *op = each->data;
		if (op->ino == ino && op->to.folder)
			g_ptr_array_add(namings, op);
	}
	for (unsigned i = 0; i < namings->len; i++) {
		struct op *op = namings->pdata[i];
		bool taken = view_child(log, op->to.folder, op->to.name, VIEW_SENT);
		copy_name_use(log, op, taken ? CONFLICT_BOTH_CHANGED : CONFLICT_RECREATED, gaps);
	}
}
