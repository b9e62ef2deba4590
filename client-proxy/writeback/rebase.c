#include "client-proxy/writeback/rebase.h"

#include "client-proxy/metadata/successors.h"
#include "client-proxy/writeback/check.h"
#include "client-proxy/writeback/internal.h"
#include "client-proxy/writeback/results.h"
#include "client-proxy/writeback/rewrite.h"
#include "client-proxy/writeback/view.h"

static bool is_on_desktop(const struct oplog *log, uint64_t ino)
{
	g_autofree char *path = mirror_path(log->db, ino);
	return path;
}

static bool is_open(const struct oplog *log, uint64_t ino)
{
	const struct inode *inode = inodes_find(log->parts.inodes, ino);
	return inode && inode->opens;
}

/* An op that creates the node needs no other, and one that the pump may have must stay as it is. */
static bool may_move_ops(const struct oplog *log, uint64_t ino)
{
	const struct node_ops *node_ops = oplog_node_ops(log, ino);
	for (int inside = 0; node_ops && inside < 2; inside++) {
		QUEUE_EACH(each, inside ? &node_ops->inside : &node_ops->ops) {
			const struct op *op = each->data;
			if (op->maybe_sent || (op->kind == CHANGE_CREATE && op->ino == ino))
				return false;
		}
	}
	return node_ops;
}

static void check_doubted_base(struct oplog *log, struct comparisons *comparisons, uint64_t ino)
{
	struct mirror *mirror = log->parts.mirror;
	enum comparison_answer answer = is_on_desktop(log, ino)
						? comparisons_ask(comparisons, COMPARE_KNOWN_PARTS, ino, ino)
						: COMPARISON_SAME;
	if (answer == COMPARISON_PENDING)
		return;
	mirror_end_doubt(mirror, ino);
	if (answer == COMPARISON_DIFFERENT)
		mirror_set_rewritten(mirror, ino);
	else if (answer == COMPARISON_UNKNOWN)
		mirror_outdate_content(mirror, ino);
	else /* the kernel may hold pages that the cache does not, and those were not compared */
		log->observer.node(log->observer.context, ino, true);
}

static void rebase_file(struct oplog *log, struct comparisons *comparisons, uint64_t ino, uint64_t other)
{
	struct attr old, new;
	mirror_attr(log->db, ino, &old);
	mirror_attr(log->db, other, &new);
	/* Two nodes with one version were split because the content is known to have changed. */
	if (old.version == new.version)
		return;
	/* A chmod, link or rename destroys no content, so it needs no proof that all of it is the same. */
	bool needs_proof = mirror_is_base(log->parts.mirror, ino) || old.mtime != new.mtime;
	if (comparisons_ask(comparisons, needs_proof ? COMPARE_BASE : COMPARE_KNOWN_PARTS, ino, other) !=
	    COMPARISON_SAME)
		return;
	/* Only one of the two nodes can stay. Keep ours, unless a program has just the other one open. */
	if (needs_proof && (is_open(log, ino) || !is_open(log, other)))
		mirror_rejoin(log->parts.mirror, ino, other);
	else
		rewrite_retarget(log, ino, other);
}

/* Whether an op moves something from either folder to the other. They then cannot become one. */
static bool has_move_between(const struct oplog *log, uint64_t folder, uint64_t other)
{
	QUEUE_EACH(each, &oplog_node_ops(log, folder)->inside) {
		const struct op *op = each->data;
		if (op->from.folder == other || op->to.folder == other)
			return true;
	}
	return false;
}

static void rebase_node(struct oplog *log, struct comparisons *comparisons, uint64_t ino)
{
	if (is_on_desktop(log, ino) || !may_move_ops(log, ino) || locked_changes_are_lost(log, ino))
		return;
	uint64_t other = successors_find_present(log->db, ino);
	struct attr old, new;
	if (!mirror_attr(log->db, ino, &old) || !mirror_attr(log->db, other, &new) ||
	    (old.mode ^ new.mode) & S_IFMT)
		return;
	const struct node_ops *others = oplog_node_ops(log, other);
	if (S_ISDIR(old.mode)) {
		if (!(others && (others->ops.head || has_move_between(log, ino, other))) &&
		    successors_is_restored_folder(log->db, ino, other))
			rewrite_retarget(log, ino, other);
	} else if (!others && S_ISREG(old.mode)) {
		rebase_file(log, comparisons, ino, other);
	} else if (!others) {
		g_autofree char *ours = mirror_target(log->db, ino), *theirs = mirror_target(log->db, other);
		if (!g_strcmp0(ours, theirs))
			rewrite_retarget(log, ino, other);
	}
}

/* The nodes that waiting ops name, once each. Folders come first, as they are judged by what they held. */
static GArray *named_nodes(const struct oplog *log)
{
	g_autoptr(GHashTable) seen = g_hash_table_new(g_int64_hash, g_int64_equal);
	GArray *inos = g_array_new(false, false, sizeof(uint64_t));
	for (int files = 0; files < 2; files++) {
		QUEUE_EACH(each, &log->ops) {
			struct op *op = each->data;
			if (op->interrupted || check_absent_volume(log, op))
				continue;
			uint64_t *nodes[] = {&op->from.folder, &op->to.folder, &op->ino, &op->victim};
			for (size_t i = 0; i < (files || S_ISDIR(op->mode) ? 4U : 2U); i++)
				if (*nodes[i] && g_hash_table_add(seen, nodes[i]))
					g_array_append_val(inos, *nodes[i]);
		}
	}
	return inos;
}

void rebase_log(struct oplog *log, struct comparisons *comparisons)
{
	g_autoptr(GArray) inos = named_nodes(log);
	for (unsigned i = 0; i < inos->len; i++) {
		uint64_t ino = g_array_index(inos, uint64_t, i);
		if (mirror_is_doubted(log->parts.mirror, ino))
			check_doubted_base(log, comparisons, ino);
		if (queries_are_possible(log->parts.queries))
			rebase_node(log, comparisons, ino);
	}
}

/* Whether the subject can simply become the desktop's file, from `op` on. */
static bool may_become_other(const struct oplog *log, const struct op *op)
{
	const struct node_ops *node_ops = oplog_node_ops(log, op->ino);
	if (op_before(op, IN_SUBJECT) || node_ops->unlogged.head)
		return false;
	QUEUE_EACH(each, &node_ops->ops) {
		const struct op *later = each->data;
		/* Moving or removing our new file must not take the desktop's new file with it. */
		bool keeps_name = later == op || later->kind == CHANGE_STORE || later->kind == CHANGE_SETATTR;
		if (later->maybe_sent || (op->kind == CHANGE_CREATE && !keeps_name))
			return false;
	}
	return true;
}

/* Whether the op chose a mode, rather than keeping that of the file which it changes or replaces. */
static bool changes_mode(const struct oplog *log, const struct op *op)
{
	struct attr replaced;
	if (op->kind == CHANGE_CREATE)
		return mirror_attr(log->db, op->victim, &replaced) && replaced.mode != op->mode;
	return op->flags & CHANGE_SET_MODE;
}

/* The desktop has the writes already, so they go into the cache as if the pump had applied them. */
static void become_other(struct oplog *log, uint64_t ino, uint64_t other)
{
	struct attr attr;
	uint64_t size = mirror_attr(log->db, ino, &attr) ? attr.size : UINT64_MAX;
	g_autoptr(GPtrArray) writes = g_ptr_array_new();
	QUEUE_EACH(each, &oplog_node_ops(log, ino)->ops) {
		struct op *op = each->data;
		if (op->ino != ino || !op->extents)
			continue;
		results_patch_cache(log, op, size);
		size = op->extents->size;
		g_ptr_array_add(writes, op);
	}
	mirror_attr(log->db, other, &attr);
	mirror_rejoin(log->parts.mirror, ino, other);
	mirror_own_attr(log->parts.mirror, ino, &attr, true);
	for (unsigned i = 0; i < writes->len; i++) {
		struct op *op = writes->pdata[i];
		if (changes_mode(log, op)) {
			struct op *chmod = op_new(CHANGE_SETATTR, ino, op->mode);
			chmod->flags = CHANGE_SET_MODE;
			rewrite_insert(log, chmod, op);
		}
		rewrite_drop_all_but_xattrs(log, op);
	}
}

/* The new file of a save by rename is on the desktop already, or will be. Remove it there instead. */
static void discard_saved_file(struct oplog *log, struct op *op)
{
	rewrite_begin(log, op);
	op->kind = CHANGE_REMOVE;
	op->flags &= CHANGE_FORCE;
	op->victim = 0;
	g_clear_pointer(&op->xattrs, g_bytes_unref);
	g_autofree char *name = op->to.name;
	uint64_t folder = op->to.folder;
	op->to = (struct dir_entry){0};
	rewrite_end(log, op);
	log->observer.name(log->observer.context, folder, name);
}

static bool has_own_xattrs(const struct oplog *log, const struct op *op)
{
	g_autoptr(GBytes) list = NULL;
	view_xattrs(log, op->ino, &list);
	return !op_inherits_xattrs(op) && list && g_bytes_get_size(list);
}

enum comparison_answer rebase_same_result(struct oplog *log, struct comparisons *comparisons, struct op *op,
					  uint64_t other)
{
	bool is_save = op->kind == CHANGE_RENAME && op->flags & CHANGE_INHERIT && !op_after(op, IN_SUBJECT) &&
		       !is_open(log, op->ino) && !has_own_xattrs(log, op);
	struct attr attr;
	bool is_lost =
		op->kind != CHANGE_CREATE && !is_on_desktop(log, op->ino) && !op_before(op, IN_SUBJECT);
	/* A CREATE of a node that the mirror has is a conflict copy already. */
	bool is_new = op->kind == CHANGE_CREATE && !mirror_attr(log->db, op->ino, &attr);
	if (!S_ISREG(op->mode) || !other || oplog_node_ops(log, other) ||
	    !(is_lost || is_new ? may_become_other(log, op) : is_save))
		return COMPARISON_UNKNOWN;
	enum comparison_answer answer = comparisons_ask(comparisons, COMPARE_RESULT, op->ino, other);
	if (answer == COMPARISON_SAME && (is_lost || is_new))
		become_other(log, op->ino, other);
	else if (answer == COMPARISON_SAME)
		discard_saved_file(log, op);
	return answer;
}
