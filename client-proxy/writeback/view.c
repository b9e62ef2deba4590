#include "client-proxy/writeback/view.h"

#include <string.h>

#include "client-proxy/metadata/validity.h"
#include "client-proxy/writeback/internal.h"
#include "common/proto/xattrs.h"

static uint64_t blocks_for(uint64_t bytes)
{
	return (bytes + HOLE_BLOCK - 1) / HOLE_BLOCK * (HOLE_BLOCK / 512);
}

/* An estimate. It is 0 only if the file has no data, because tar then stores it as one hole, unread. */
static uint64_t blocks_after(const struct extents *extents, uint64_t blocks)
{
	blocks = MIN(blocks, blocks_for(extents->keep - extents->zero_bytes)) + blocks_for(extents->bytes);
	return MIN(blocks, blocks_for(extents->size - extents->zero_bytes));
}

/* Applies one op to the attributes of `ino`, which is its subject or its victim. */
static void fold(const struct op *op, uint64_t ino, struct attr *attr)
{
	if (op_unlinked_ino(op) == ino)
		attr->nlink = S_ISDIR(attr->mode) || !attr->nlink ? 0 : attr->nlink - 1;
	else if (op->kind == CHANGE_LINK)
		attr->nlink++;
	else if (op->kind == CHANGE_CREATE)
		*attr = (struct attr){.nlink = S_ISDIR(op->mode) ? 2 : 1,
				      .size = S_ISDIR(op->mode) ? 4096
					      : op->target	? strlen(op->target)
								: 0,
				      .target = ""};
	attr->ctime = op->ctime;
	if (op->ino != ino)
		return;
	if (op->flags & CHANGE_SET_MODE) {
		attr->mode = mode_after_chmod(op->kind == CHANGE_CREATE ? op->mode & S_IFMT : attr->mode,
					      op->mode);
		attr->flags &= op->mode & S_IRUSR ? ~ATTR_UNREADABLE : ~0;
		attr->flags &= op->mode & S_IWUSR ? ~ATTR_UNWRITABLE : ~0;
	}
	if (op->flags & CHANGE_SET_ATIME)
		attr->atime = op->atime;
	if (op->flags & CHANGE_SET_MTIME)
		attr->mtime = op->mtime;
	if (op->extents) {
		attr->mode = mode_after_write(attr->mode);
		attr->size = op->extents->size;
		attr->blocks = blocks_after(op->extents, attr->blocks);
	}
}

static void touch(struct attr *attr, int64_t time)
{
	attr->mtime = MAX(attr->mtime, time);
	attr->ctime = MAX(attr->ctime, time);
}

static void fold_node_ops(const struct node_ops *node_ops, struct attr *attr)
{
	int64_t mtime_seq = INT64_MIN;
	QUEUE_EACH(each, &node_ops->ops) {
		const struct op *op = each->data;
		fold(op, node_ops->ino, attr);
		if (op->flags & CHANGE_SET_MTIME)
			mtime_seq = op->seq;
	}
	QUEUE_EACH(each, &node_ops->unlogged)
		fold(each->data, node_ops->ino, attr);
	const struct op *last = node_ops->inside.tail ? node_ops->inside.tail->data : NULL;
	if (last && last->seq > mtime_seq)
		touch(attr, last->name_time);
	if (attr->nlink >= 2 && S_ISDIR(attr->mode))
		attr->nlink = MAX(2, (int64_t)attr->nlink + node_ops->subfolders);
}

/* The node itself, or for one that the desktop does not have yet, the nearest folder above that it has. */
static uint64_t anchor_in_mirror(const struct oplog *log, uint64_t ino)
{
	for (int depth = 0; depth < PATH_LENGTH_MAX; depth++) {
		const struct node_ops *node_ops = oplog_node_ops(log, ino);
		const GList *first = !node_ops		  ? NULL
				     : node_ops->ops.head ? node_ops->ops.head
							  : node_ops->unlogged.head;
		const struct op *op = first ? first->data : NULL;
		if (!op || op->kind != CHANGE_CREATE || op->ino != ino)
			break;
		ino = op->to.folder;
	}
	return ino;
}

struct volume *view_volume(const struct oplog *log, uint64_t ino)
{
	bool is_alone = volumes_all(log->parts.volumes)->len == 1;
	return volumes_of(log->parts.volumes, is_alone ? ino : anchor_in_mirror(log, ino));
}

const struct volume *view_absent_volume(const struct oplog *log, uint64_t ino)
{
	const struct volumes *volumes = log->parts.volumes;
	return volumes_all_present(volumes) ? NULL : volumes_absent(volumes, anchor_in_mirror(log, ino));
}

static int64_t round_down(int64_t time, int64_t step)
{
	return time < INT64_MIN + step ? time : time - (time % step + step) % step;
}

/* Rounds times as the desktop's volume will, so that programs do not see them change later. */
static void round_times(const struct oplog *log, uint64_t ino, struct attr *attr)
{
	bool may_be_coarse = volumes_any(log->parts.volumes, VOLUME_WEAK_VERSIONS);
	int64_t step = may_be_coarse ? view_volume(log, ino)->traits.time_step : 0;
	if (!step)
		return;
	attr->atime = round_down(attr->atime, step);
	attr->mtime = round_down(attr->mtime, step);
}

bool view_attr(const struct oplog *log, uint64_t ino, struct attr *attr)
{
	mirror_attr(log->db, ino, attr);
	const struct node_ops *node_ops = oplog_node_ops(log, ino);
	if (node_ops)
		fold_node_ops(node_ops, attr);
	const struct inode *inode = inodes_find(log->parts.inodes, ino);
	if (inode && inode->touched)
		touch(attr, inode->touched);
	if (node_ops || (inode && inode->touched))
		round_times(log, ino, attr);
	if (inode && inode->unlinked)
		attr->nlink = 0;
	return attr->mode;
}

enum xattr_knowledge view_xattrs(const struct oplog *log, uint64_t ino, GBytes **list)
{
	struct attr attr;
	mirror_attr(log->db, ino, &attr);
	enum xattr_knowledge knowledge = xattr_rows_get(log->db, ino, &attr, list);
	const struct node_ops *node_ops = oplog_node_ops(log, ino);
	for (int unlogged = 0; node_ops && unlogged < 2; unlogged++) {
		QUEUE_EACH(each, unlogged ? &node_ops->unlogged : &node_ops->ops) {
			const struct op *op = each->data;
			if (op->ino != ino || (!op->xattrs && op->kind != CHANGE_CREATE))
				continue;
			g_autoptr(GBytes) before = *list;
			*list = xattrs_apply(op->kind == CHANGE_CREATE ? NULL : before, op->xattrs);
			knowledge = op->kind == CHANGE_CREATE ? XATTRS_CURRENT : knowledge;
		}
	}
	return knowledge;
}

char *view_target(const struct oplog *log, uint64_t ino)
{
	const struct node_ops *node_ops = oplog_node_ops(log, ino);
	const GList *first = !node_ops		       ? NULL
			     : node_ops->unlogged.head ? node_ops->unlogged.head
						       : node_ops->ops.head;
	const struct op *op = first ? first->data : NULL;
	return op && op->ino == ino && op->target ? g_strdup(op->target) : mirror_target(log->db, ino);
}

/* The op that decides where a name leads, or NULL if the mirror does. Sent ops come first in the queue. */
static const struct op *deciding_op(const struct name_ops *name_ops, enum view_scope scope)
{
	if (!name_ops || scope == VIEW_ALL)
		return name_ops ? name_ops->ops.tail->data : NULL;
	const struct op *last = NULL;
	for (const GList *each = name_ops->ops.head; each && ((struct op *)each->data)->state == OP_SENT;
	     each = each->next)
		last = each->data;
	return last;
}

uint64_t view_child(const struct oplog *log, uint64_t folder, const char *name, enum view_scope scope)
{
	const struct name_ops *name_ops = oplog_name_ops(log, folder, name);
	const struct op *op = deciding_op(name_ops, scope);
	if (!op)
		return mirror_child(log->db, folder, name);
	return op_node_at(op, &name_ops->entry);
}

static void clear_dir_entry(void *entry)
{
	g_free(((struct dir_entry *)entry)->name);
}

struct name_search {
	const struct oplog *log;
	enum view_scope scope;
	GArray *names;
	unsigned max;
};

static bool add_mirror_name(void *context, const char *name, uint64_t folder)
{
	const struct name_search *search = context;
	if (!deciding_op(oplog_name_ops(search->log, folder, name), search->scope)) {
		struct dir_entry entry = dir_entry_copy(folder, name);
		g_array_append_val(search->names, entry);
	}
	return search->names->len < search->max;
}

/* At most `max` of the node's names, as struct dir_entry. */
static GArray *names_of(const struct oplog *log, uint64_t ino, enum view_scope scope, unsigned max)
{
	GArray *names = g_array_new(false, false, sizeof(struct dir_entry));
	g_array_set_clear_func(names, clear_dir_entry);
	const struct node_ops *node_ops = oplog_node_ops(log, ino);
	for (const GList *each = node_ops ? node_ops->ops.tail : NULL; each && names->len < max;
	     each = each->prev) {
		const struct op *op = each->data;
		const struct dir_entry *place = op->ino == ino ? &op->to : &op->from;
		if (place->folder && op_node_at(op, place) == ino &&
		    op == deciding_op(oplog_name_ops(log, place->folder, place->name), scope)) {
			struct dir_entry entry = dir_entry_copy(place->folder, place->name);
			g_array_append_val(names, entry);
		}
	}
	if (names->len < max)
		mirror_each_name(log->db, ino, add_mirror_name,
				 &(struct name_search){log, scope, names, max});
	return names;
}

/* Climbs from a folder until `goal`, putting its names before `path`. Returns whether it got there. */
static bool climb(const struct oplog *log, uint64_t folder, uint64_t goal, enum view_scope scope,
		  GString *path)
{
	while (folder != goal) {
		g_autoptr(GArray) names = names_of(log, folder, scope, 1);
		if (!names->len || path->len > 2 * (size_t)PATH_LENGTH_MAX)
			return false;
		const struct dir_entry *entry = &g_array_index(names, struct dir_entry, 0);
		g_string_prepend(g_string_prepend_c(path, '/'), entry->name);
		folder = entry->folder;
	}
	return true;
}

char *view_path(const struct oplog *log, uint64_t ino, enum view_scope scope, struct dir_entry *entry)
{
	enum { NAMES_TRIED = 64 };
	if (entry)
		*entry = (struct dir_entry){0};
	if (ino == ROOT_INO)
		return g_strdup("");
	g_autoptr(GArray) names = names_of(log, ino, scope, NAMES_TRIED);
	for (unsigned i = 0; i < names->len; i++) {
		const struct dir_entry *name = &g_array_index(names, struct dir_entry, i);
		g_autoptr(GString) path = g_string_new(name->name);
		if (!climb(log, name->folder, ROOT_INO, scope, path))
			continue;
		if (entry)
			*entry = dir_entry_copy(name->folder, name->name);
		return g_string_free(g_steal_pointer(&path), false);
	}
	return NULL;
}

bool view_has_path(const struct oplog *log, uint64_t ino)
{
	g_autofree char *path = view_path(log, ino, VIEW_ALL, NULL);
	return path;
}

bool view_name(const struct oplog *log, uint64_t ino, struct dir_entry *entry)
{
	g_autoptr(GArray) names = names_of(log, ino, VIEW_ALL, 1);
	if (!names->len)
		return false;
	const struct dir_entry *first = &g_array_index(names, struct dir_entry, 0);
	*entry = dir_entry_copy(first->folder, first->name);
	return true;
}

bool view_is_within(const struct oplog *log, uint64_t ino, uint64_t folder, enum view_scope scope)
{
	g_autoptr(GString) path = g_string_new("");
	return climb(log, ino, folder, scope, path);
}

struct entry_filter {
	const struct oplog *log;
	uint64_t folder;
	enum view_scope scope;
	entry_fn visit;
	void *context;
};

static bool visit_unless_hidden(void *context, const char *name, uint64_t ino)
{
	const struct entry_filter *filter = context;
	return deciding_op(oplog_name_ops(filter->log, filter->folder, name), filter->scope) ||
	       filter->visit(filter->context, name, ino);
}

bool view_list(const struct oplog *log, uint64_t folder, enum view_scope scope, entry_fn visit, void *context)
{
	const struct node_ops *node_ops = oplog_node_ops(log, folder);
	if (!node_ops)
		return mirror_each_entry(log->db, folder, visit, context);
	if (!mirror_each_entry(log->db, folder, visit_unless_hidden,
			       &(struct entry_filter){log, folder, scope, visit, context}))
		return false;
	QUEUE_EACH(each, &node_ops->names) {
		const struct name_ops *name_ops = each->data;
		const struct op *op = deciding_op(name_ops, scope);
		uint64_t ino = op ? op_node_at(op, &name_ops->entry) : 0;
		if (ino && !visit(context, name_ops->entry.name, ino))
			return false;
	}
	return true;
}

struct case_search {
	const char *name;
	char *found;
};

static bool note_case_variant(void *context, const char *name, G_GNUC_UNUSED uint64_t ino)
{
	struct case_search *search = context;
	if (names_match_ignoring_case(name, search->name) && strcmp(name, search->name) != 0)
		search->found = g_strdup(name);
	return !search->found;
}

char *view_case_variant(const struct oplog *log, const struct dir_entry *entry, enum view_scope scope)
{
	struct case_search search = {.name = entry->name};
	if (volumes_any(log->parts.volumes, VOLUME_IGNORES_CASE) &&
	    view_volume(log, entry->folder)->traits.flags & VOLUME_IGNORES_CASE)
		view_list(log, entry->folder, scope, note_case_variant, &search);
	return search.found;
}

static bool stop(G_GNUC_UNUSED void *context, G_GNUC_UNUSED const char *name, G_GNUC_UNUSED uint64_t ino)
{
	return false;
}

bool view_is_empty(const struct oplog *log, uint64_t folder, enum view_scope scope)
{
	struct validity validity;
	validity_get(log->db, folder, &validity);
	return !validity.hides && view_list(log, folder, scope, stop, NULL);
}
