#include "client-proxy/writeback/discard_plan.h"

#include <string.h>

#include "client-proxy/writeback/internal.h"
#include "client-proxy/writeback/view.h"

/* The part of `path` below `folder`, or NULL if it does not lie below it. */
static const char *path_inside(const char *folder, const char *path)
{
	size_t length = strlen(folder);
	if (!length)
		return *path ? path : NULL;
	return !strncmp(folder, path, length) && path[length] == '/' ? path + length + 1 : NULL;
}

static bool is_chosen(const struct discard_plan *plan, const struct op *op)
{
	return g_hash_table_contains(plan->chosen, op);
}

static bool matches(const char *wanted, const char *path, bool recursive)
{
	return !strcmp(wanted, path) || (recursive && path_inside(wanted, path));
}

/* The node at `path` on the mount; 0 if there is none, or if an unsent link made that name. */
static uint64_t established_node(const struct oplog *log, const char *path)
{
	g_auto(GStrv) names = g_strsplit(path, "/", -1);
	uint64_t ino = ROOT_INO;
	for (char **name = names; ino && *name; name++) {
		const struct name_ops *name_ops = oplog_name_ops(log, ino, *name);
		if (name_ops && chain_first(name_ops->ops.tail->data)->kind == CHANGE_LINK)
			return 0;
		ino = view_child(log, ino, *name, VIEW_ALL);
	}
	return ino;
}

/* A file that was moved and then removed or replaced also answers to the last name that it had. */
static bool ended_at(struct op_paths *paths, const struct op *op, const char *path, bool recursive)
{
	const struct op *last = chain_last(op);
	const struct dir_entry *entry = last->to.folder ? &last->to : &last->from;
	return entry->folder && !chain_survives(op) && chain_first(op)->kind != CHANGE_CREATE &&
	       matches(path, op_paths_of_dir_entry(paths, entry), recursive);
}

/* Returns whether one of the chosen ops makes or removes a folder. */
static bool choose_by_path(const struct oplog *log, struct discard_plan *plan, const char *path,
			   bool recursive)
{
	uint64_t ino = established_node(log, path);
	bool whole_folder = false;
	QUEUE_EACH(each, &log->ops) {
		struct op *op = each->data;
		if (!matches(path, op_paths_of_op(plan->paths, op), recursive) &&
		    !ended_at(plan->paths, op, path, recursive) &&
		    (op->ino != ino || op->from.folder || op->to.folder) &&
		    (op->kind != CHANGE_EXCHANGE ||
		     !matches(path, op_paths_of_node(plan->paths, op->victim), recursive)))
			continue;
		g_hash_table_add(plan->chosen, op);
		whole_folder |= S_ISDIR(op->mode) && (op->kind == CHANGE_CREATE || op->kind == CHANGE_REMOVE);
	}
	return whole_folder;
}

/*
 * If a file's creation is dropped, all its ops are. The same goes for a link if all the file's names are
 * unsent links: after `ln a b; rm a`, dropping the link alone would delete the file.
 */
static void choose_whole_files(const struct oplog *log, struct discard_plan *plan)
{
	g_autoptr(GList) chosen = g_hash_table_get_keys(plan->chosen);
	for (const GList *each = chosen; each; each = each->next) {
		const struct op *op = each->data;
		bool needed = op->kind == CHANGE_LINK &&
			      established_node(log, op_paths_of_node(plan->paths, op->ino)) != op->ino;
		if (op->kind == CHANGE_CREATE || needed)
			QUEUE_EACH(other, &oplog_node_ops(log, op->ino)->ops)
				if (((struct op *)other->data)->ino == op->ino)
					g_hash_table_add(plan->chosen, other->data);
	}
}

/*
 * An exchange that is dropped takes with it the later moves of both its nodes. Likewise it goes if an earlier
 * op that gave either node a name is dropped.
 */
static void choose_with_exchanges(const struct oplog *log, struct discard_plan *plan)
{
	g_autoptr(GHashTable) renamed = g_hash_table_new(g_int64_hash, g_int64_equal);
	g_autoptr(GHashTable) exchanged = g_hash_table_new(g_int64_hash, g_int64_equal);
	QUEUE_EACH(each, &log->ops) {
		struct op *op = each->data;
		bool is_exchange = op->kind == CHANGE_EXCHANGE;
		if (is_exchange ? g_hash_table_contains(renamed, &op->ino) ||
					  g_hash_table_contains(renamed, &op->victim)
				: op->from.folder && g_hash_table_contains(exchanged, &op->ino))
			g_hash_table_add(plan->chosen, op);
		if (!is_chosen(plan, op) || !op->to.folder)
			continue;
		g_hash_table_add(renamed, &op->ino);
		if (is_exchange) {
			g_hash_table_add(renamed, &op->victim);
			g_hash_table_add(exchanged, &op->ino);
			g_hash_table_add(exchanged, &op->victim);
		}
	}
}

/* A name comes back in `folder`, so neither it nor a folder above it may be removed or replaced. */
static void keep_folder(const struct oplog *log, struct discard_plan *plan, uint64_t folder)
{
	for (const struct node_ops *node_ops;
	     (node_ops = oplog_node_ops(log, folder)) && node_ops->ops.tail;) {
		struct op *last = node_ops->ops.tail->data;
		if (op_unlinked_ino(last) != folder || is_chosen(plan, last))
			return;
		if (last->victim) {
			g_hash_table_add(plan->displaced, last);
			folder = last->to.folder;
		} else {
			g_hash_table_add(plan->chosen, last);
			folder = last->from.folder;
		}
	}
}

static void keep_folders(const struct oplog *log, struct discard_plan *plan)
{
	QUEUE_EACH(each, &log->ops) {
		const struct op *op = each->data;
		if (!is_chosen(plan, op))
			continue;
		if (op->from.folder && chain_first(op) == op)
			keep_folder(log, plan, op->from.folder);
		if (op->victim && !is_chosen(plan, op_before(op, IN_TO)))
			keep_folder(log, plan, op->to.folder);
	}
}

static bool was_removed_here(const struct oplog *log, uint64_t ino)
{
	struct attr attr;
	g_autofree char *path = view_path(log, ino, VIEW_ALL, NULL);
	return !path && view_attr(log, ino, &attr) && !attr.nlink &&
	       op_unlinked_ino(oplog_node_ops(log, ino)->ops.tail->data) == ino;
}

static void collect(const struct oplog *log, struct discard_plan *plan)
{
	g_autoptr(GHashTable) seen = g_hash_table_new(g_int64_hash, g_int64_equal);
	QUEUE_EACH(each, &log->ops) {
		struct op *op = each->data;
		if (!is_chosen(plan, op))
			continue;
		g_ptr_array_add(plan->ops, op);
		if ((op->extents || op->kind == CHANGE_CREATE) && g_hash_table_add(seen, &op->ino) &&
		    !was_removed_here(log, op->ino))
			g_ptr_array_add(plan->to_save, op);
	}
}

static void set_obstacle(struct discard_plan *plan, enum discard_obstacle obstacle, const struct op *op)
{
	if (plan->obstacle)
		return;
	plan->obstacle = obstacle;
	plan->culprit = op_paths_of_op(plan->paths, op);
}

static void explain_nothing(const struct oplog *log, struct discard_plan *plan, const char *path)
{
	QUEUE_EACH(each, &log->ops) {
		const struct op *op = each->data;
		if (op->from.folder && !strcmp(op_paths_of_dir_entry(plan->paths, &op->from), path))
			set_obstacle(plan, DISCARD_RENAMED, op);
		if (path_inside(path, op_paths_of_op(plan->paths, op)))
			set_obstacle(plan, DISCARD_ONLY_INSIDE, op);
	}
	plan->obstacle = plan->obstacle ? plan->obstacle : DISCARD_NOTHING;
}

/* Later ops on the same name may be rewritten, so they must not have been sent either. */
static void check_followers(struct discard_plan *plan, const GList *link)
{
	while ((link = link->next) && !is_chosen(plan, link->data))
		if (((struct op *)link->data)->maybe_sent)
			set_obstacle(plan, DISCARD_MAYBE_SENT, link->data);
}

/* The folder that will hold `folder` once the plan is carried out, or 0. */
static uint64_t parent_afterwards(const struct oplog *log, const struct discard_plan *plan, uint64_t folder)
{
	const struct node_ops *node_ops = oplog_node_ops(log, folder);
	for (const GList *each = node_ops ? node_ops->ops.tail : NULL; each; each = each->prev) {
		const struct op *op = each->data;
		if (op->ino == folder && op->to.folder && !is_chosen(plan, op))
			return op->to.folder;
		if (op->kind == CHANGE_EXCHANGE && !is_chosen(plan, op))
			return op->from.folder;
	}
	return mirror_parent(log->db, folder);
}

static bool ends_inside_itself(const struct oplog *log, const struct discard_plan *plan, uint64_t folder)
{
	uint64_t above = parent_afterwards(log, plan, folder);
	for (int depth = 0; above && above != folder && depth < PATH_LENGTH_MAX; depth++)
		above = parent_afterwards(log, plan, above);
	return above == folder;
}

static void check_op_can_go(const struct oplog *log, struct discard_plan *plan, const struct op *op)
{
	const struct inode *inode = inodes_find(log->parts.inodes, op->ino);
	if (op->maybe_sent)
		set_obstacle(plan, DISCARD_MAYBE_SENT, op);
	if (op->extents && inode && inode->opens)
		set_obstacle(plan, DISCARD_OPEN, op);
	check_followers(plan, &op->links[IN_FROM]);
	check_followers(plan, &op->links[IN_TO]);
	if (S_ISDIR(op->mode) && op->kind == CHANGE_CREATE)
		QUEUE_EACH(each, &oplog_node_ops(log, op->ino)->inside)
			if (((struct op *)each->data)->maybe_sent)
				set_obstacle(plan, DISCARD_MAYBE_SENT, each->data);
	if ((S_ISDIR(op->mode) && op->from.folder && op->to.folder &&
	     ends_inside_itself(log, plan, op->ino)) ||
	    (op->flags & OP_VICTIM_IS_FOLDER && ends_inside_itself(log, plan, op->victim)))
		set_obstacle(plan, DISCARD_INSIDE_ITSELF, op);
}

static void check_displaced(void *key, G_GNUC_UNUSED void *value, void *plan)
{
	const struct op *op = key;
	if (op->maybe_sent)
		set_obstacle(plan, DISCARD_MAYBE_SENT, op);
	check_followers(plan, &op->links[IN_TO]);
}

struct discard_plan *discard_plan_new(const struct oplog *log, const char *path, bool recursive)
{
	struct discard_plan *plan = g_new(struct discard_plan, 1);
	*plan = (struct discard_plan){.paths = op_paths_new(log),
				      .chosen = g_hash_table_new(NULL, NULL),
				      .ops = g_ptr_array_new(),
				      .to_save = g_ptr_array_new(),
				      .displaced = g_hash_table_new(NULL, NULL),
				      .culprit = ""};
	if (choose_by_path(log, plan, path, recursive) && !recursive)
		choose_by_path(log, plan, path, true);
	choose_whole_files(log, plan);
	choose_with_exchanges(log, plan);
	keep_folders(log, plan);
	collect(log, plan);
	if (!plan->ops->len)
		explain_nothing(log, plan, path);
	for (unsigned i = 0; i < plan->ops->len; i++)
		check_op_can_go(log, plan, plan->ops->pdata[i]);
	g_hash_table_foreach(plan->displaced, check_displaced, plan);
	return plan;
}

void discard_plan_free(struct discard_plan *plan)
{
	op_paths_free(plan->paths);
	g_hash_table_unref(plan->chosen);
	g_ptr_array_unref(plan->ops);
	g_ptr_array_unref(plan->to_save);
	g_hash_table_unref(plan->displaced);
	g_free(plan);
}

char *discard_plan_digest(const struct oplog *log, const struct discard_plan *plan)
{
	g_autoptr(GChecksum) sum = g_checksum_new(G_CHECKSUM_SHA256);
	for (unsigned i = 0; i < plan->ops->len; i++) {
		const struct op *op = plan->ops->pdata[i];
		struct attr base = {0};
		if (op->kind == CHANGE_STORE)
			mirror_attr(log->db, op->ino, &base);
		const uint64_t facts[] = {op->id, op->ino, op->ctime, op->written, base.version};
		g_checksum_update(sum, (const guchar *)facts, sizeof facts);
	}
	return g_strdup(g_checksum_get_string(sum));
}

/* A single file gets the name "", meaning the destination itself. Several get unique names in it. */
static const char *name_to_save(const struct discard_plan *plan, const char *path, const struct op *op,
				GHashTable *taken)
{
	const char *own = op_paths_of_node(plan->paths, op->ino), *inside = path_inside(path, own);
	if (!inside && (S_ISDIR(op->mode) || plan->to_save->len == 1))
		return "";
	const char *stem = inside ? inside : strrchr(own, '/') ? strrchr(own, '/') + 1 : own;
	char *name = g_strdup(stem);
	for (unsigned number = 2; !S_ISDIR(op->mode) && g_hash_table_contains(taken, name); number++) {
		g_free(name);
		name = g_strdup_printf("%s.%u", stem, number);
	}
	g_hash_table_add(taken, name);
	return name;
}

void discard_plan_each_saved(const struct oplog *log, const struct discard_plan *plan, const char *path,
			     void (*visit)(void *context, const struct node_to_save *node), void *context)
{
	g_autoptr(GHashTable) taken = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
	for (unsigned i = 0; i < plan->to_save->len; i++) {
		const struct op *op = plan->to_save->pdata[i];
		struct node_to_save node = {.name = name_to_save(plan, path, op, taken), .ino = op->ino};
		view_attr(log, op->ino, &node.attr);
		node.attr.target = op->target ? op->target : "";
		visit(context, &node);
	}
}
