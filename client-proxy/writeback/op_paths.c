#include "client-proxy/writeback/op_paths.h"

#include "client-proxy/writeback/internal.h"
#include "client-proxy/writeback/view.h"

struct op_paths {
	const struct oplog *log;
	GHashTable *nodes; /* paths, by ino */
	GStringChunk *strings;
};

struct op_paths *op_paths_new(const struct oplog *log)
{
	struct op_paths *paths = g_new(struct op_paths, 1);
	*paths = (struct op_paths){log, g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL),
				   g_string_chunk_new(4096)};
	return paths;
}

void op_paths_free(struct op_paths *paths)
{
	g_hash_table_unref(paths->nodes);
	g_string_chunk_free(paths->strings);
	g_free(paths);
}

const struct op *chain_first(const struct op *op)
{
	for (const struct op *before; (before = op_before(op, IN_FROM)) && before->ino == op->ino &&
				      dir_entry_equal(&before->to, &op->from);)
		op = before;
	return op;
}

const struct op *chain_last(const struct op *op)
{
	for (const struct op *after; (after = op_after(op, IN_TO)) && after->ino == op->ino &&
				     dir_entry_equal(&after->from, &op->to);)
		op = after;
	return op;
}

bool chain_survives(const struct op *op)
{
	op = chain_last(op);
	return op->to.folder && !op_after(op, IN_TO);
}

const char *op_paths_of_dir_entry(struct op_paths *paths, const struct dir_entry *entry)
{
	const char *above = op_paths_of_node(paths, entry->folder);
	g_autofree char *path = g_strconcat(above, *above ? "/" : "", entry->name, NULL);
	return g_string_chunk_insert(paths->strings, path);
}

/* The node's name on the mount, preferably not one that an unsent link made; failing that, its old name. */
static struct dir_entry main_name(const struct oplog *log, uint64_t ino)
{
	struct dir_entry old = {0}, now;
	old.folder = mirror_last_entry(log->db, ino, &old.name);
	if (old.folder && view_child(log, old.folder, old.name, VIEW_ALL) == ino)
		return old;
	const struct node_ops *node_ops = oplog_node_ops(log, ino);
	for (const GList *each = node_ops ? node_ops->ops.head : NULL; each; each = each->next) {
		const struct op *op = each->data, *last = chain_last(op);
		if (op->ino != ino || !op->to.folder || chain_first(op)->kind == CHANGE_LINK)
			continue;
		if (chain_survives(op)) {
			dir_entry_set(&old, last->to.folder, last->to.name);
			return old;
		}
		if (!old.folder)
			dir_entry_set(&old, op->to.folder, op->to.name);
	}
	g_free(view_path(log, ino, VIEW_ALL, &now));
	g_free(now.folder ? old.name : now.name);
	return now.folder ? now : old;
}

const char *op_paths_of_node(struct op_paths *paths, uint64_t ino)
{
	const char *path = ino == ROOT_INO ? "" : g_hash_table_lookup(paths->nodes, &ino);
	if (path)
		return path;
	/* Store a placeholder first. Renames on both sides can make a cycle of folders. */
	g_autofree char *unknown = g_strdup_printf("nameless-%" G_GUINT64_FORMAT, ino);
	path = g_string_chunk_insert(paths->strings, unknown);
	g_hash_table_insert(paths->nodes, g_memdup2(&ino, sizeof ino), (char *)path);
	struct dir_entry name = main_name(paths->log, ino);
	if (name.folder) {
		path = op_paths_of_dir_entry(paths, &name);
		g_hash_table_insert(paths->nodes, g_memdup2(&ino, sizeof ino), (char *)path);
	}
	g_free(name.name);
	return path;
}

const char *op_paths_of_op(struct op_paths *paths, const struct op *op)
{
	const struct op *first = chain_first(op);
	if (first->kind == CHANGE_CREATE || (!op->from.folder && !op->to.folder))
		return op_paths_of_node(paths, op->ino);
	if (chain_survives(op))
		return op_paths_of_dir_entry(paths, &chain_last(op)->to);
	return op_paths_of_dir_entry(paths, first->from.folder ? &first->from : &first->to);
}
