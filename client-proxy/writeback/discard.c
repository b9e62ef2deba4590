#include "client-proxy/writeback/discard.h"

#include "client-proxy/writeback/copy_name.h"
#include "client-proxy/writeback/exchange.h"
#include "client-proxy/writeback/internal.h"
#include "client-proxy/writeback/view.h"

/* A name that a dropped op touched. */
struct name {
	struct dir_entry entry;
	uint64_t occupant; /* before the first op on it */
};

/* What is left to do once the ops are gone. */
struct repairs {
	GHashTable *names; /* struct name, keyed by the address of its former struct name_ops */
	GArray *nodes;	   /* inos */
};

static void name_free(void *name)
{
	g_free(((struct name *)name)->entry.name);
	g_free(name);
}

static void note_name(struct oplog *log, struct repairs *repairs, const struct dir_entry *entry)
{
	struct name_ops *name_ops = entry->folder ? oplog_name_ops(log, entry->folder, entry->name) : NULL;
	if (!name_ops)
		return;
	const struct op *first = name_ops->ops.head->data;
	struct name name = {dir_entry_copy(entry->folder, entry->name),
			    dir_entry_equal(&first->to, entry) ? first->victim : first->ino};
	g_hash_table_insert(repairs->names, name_ops, g_memdup2(&name, sizeof name));
	/* The folder shows the desktop's mtime again. */
	struct inode *folder = inodes_find(log->parts.inodes, entry->folder);
	if (folder)
		folder->touched = 0;
}

static void note_op(struct oplog *log, struct repairs *repairs, const struct op *op)
{
	note_name(log, repairs, &op->from);
	note_name(log, repairs, &op->to);
	g_array_append_val(repairs->nodes, op->ino);
	if (op->victim)
		g_array_append_val(repairs->nodes, op->victim);
}

/*
 * Corrects the victim of each remaining op that adds this name. An op that would now replace a different file
 * gets a conflict copy's name instead. Returns how many such copies there are.
 */
static unsigned repair_name(struct oplog *log, const struct name *name)
{
	unsigned copies = 0;
	uint64_t occupant = name->occupant;
	const GList *passed = NULL;
	for (const struct name_ops *name_ops;
	     (name_ops = oplog_name_ops(log, name->entry.folder, name->entry.name));) {
		const GList *next = passed ? passed->next : name_ops->ops.head;
		if (!next)
			break;
		struct op *op = next->data;
		bool arrives = dir_entry_equal(&op->to, &name->entry);
		if (op->kind == CHANGE_EXCHANGE && (arrives ? op->victim : op->ino) != occupant) {
			exchange_split(log, op, arrives ? op->victim : op->ino);
		} else if (!arrives || op->victim == occupant) {
			occupant = op_node_at(op, &name->entry);
			passed = next;
		} else if (occupant) {
			copies += dir_entry_equal(&chain_last(op)->to, &name->entry);
			copy_name_use(log, op, CONFLICT_BOTH_CREATED, COPY_WHOLE);
		} else {
			oplog_detach(log, op);
			op->victim = 0;
			oplog_attach(log, op);
			oplog_save(log, op);
		}
	}
	return copies;
}

/* The nearest folder at or above `folder` that both the mount and the desktop have. */
static uint64_t existing_ancestor(const struct oplog *log, uint64_t folder)
{
	while (folder && folder != ROOT_INO) {
		struct dir_entry entry;
		g_free(view_path(log, folder, VIEW_ALL, &entry));
		g_free(entry.name);
		if (entry.folder && mirror_parent(log->db, folder))
			return folder;
		folder = entry.folder;
	}
	return ROOT_INO;
}

/* Files that passed through a new folder which is now dropped go by way of a temporary name instead. */
static void reroute(struct oplog *log, uint64_t folder)
{
	for (const struct node_ops *node_ops;
	     (node_ops = oplog_node_ops(log, folder)) && node_ops->names.head;) {
		const struct name_ops *name_ops = node_ops->names.head->data;
		uint64_t detour = existing_ancestor(log, chain_last(name_ops->ops.tail->data)->to.folder);
		g_autofree char *name = exchange_temporary_name();
		g_autoptr(GList) ops = g_list_copy(name_ops->ops.head);
		struct dir_entry old = dir_entry_copy(folder, name_ops->entry.name);
		for (const GList *each = ops; each; each = each->next) {
			struct op *op = each->data;
			oplog_detach(log, op);
			dir_entry_set(dir_entry_equal(&op->to, &old) ? &op->to : &op->from, detour, name);
			oplog_announce(log, op);
			oplog_attach(log, op);
			oplog_save(log, op);
		}
		g_free(old.name);
	}
}

static void restore_node(struct oplog *log, uint64_t ino)
{
	struct inode *inode = inodes_find(log->parts.inodes, ino);
	if (!inode)
		return;
	inode->forced &= inode->opens || oplog_node_ops(log, ino);
	g_autofree char *path = view_path(log, ino, VIEW_ALL, NULL);
	if (path)
		oplog_note_name(log, ino);
}

unsigned discard_apply(struct oplog *log, const struct discard_plan *plan)
{
	g_autoptr(GHashTable) names = g_hash_table_new_full(NULL, NULL, NULL, name_free);
	g_autoptr(GArray) nodes = g_array_new(false, false, sizeof(uint64_t));
	g_autoptr(GArray) new_folders = g_array_new(false, false, sizeof(uint64_t));
	g_autoptr(GList) displaced = g_hash_table_get_keys(plan->displaced);
	struct repairs repairs = {names, nodes};
	for (unsigned i = 0; i < plan->ops->len; i++)
		note_op(log, &repairs, plan->ops->pdata[i]);
	for (const GList *each = displaced; each; each = each->next)
		note_op(log, &repairs, each->data);

	for (unsigned i = 0; i < plan->ops->len; i++) {
		struct op *op = plan->ops->pdata[i];
		if (op->kind == CHANGE_CREATE && S_ISDIR(op->mode))
			g_array_append_val(new_folders, op->ino);
		oplog_announce(log, op);
		oplog_drop(log, op);
	}

	unsigned copies = g_list_length(displaced);
	for (const GList *each = displaced; each; each = each->next)
		copy_name_use(log, each->data, CONFLICT_BOTH_CREATED, COPY_WHOLE);
	g_autoptr(GList) touched = g_hash_table_get_values(names);
	for (const GList *each = touched; each; each = each->next)
		copies += repair_name(log, each->data);
	for (unsigned i = 0; i < new_folders->len; i++)
		reroute(log, g_array_index(new_folders, uint64_t, i));
	for (unsigned i = 0; i < nodes->len; i++)
		restore_node(log, g_array_index(nodes, uint64_t, i));
	oplog_rewind(log);
	return copies;
}
