#include "client-proxy/writeback/cancel.h"

#include <errno.h>
#include <string.h>

#include "client-proxy/writeback/internal.h"
#include "client-proxy/writeback/view.h"

struct op *cancel_mutable_tail(const struct oplog *log, uint64_t ino)
{
	const struct node_ops *node_ops = oplog_node_ops(log, ino);
	struct op *op = node_ops && node_ops->ops.tail ? node_ops->ops.tail->data : NULL;
	return op && op->ino == ino && oplog_is_mutable(log, op) ? op : NULL;
}

static bool has_later(const GQueue *queue, const struct op *op)
{
	return queue->tail && ((struct op *)queue->tail->data)->seq > op->seq;
}

/* A later chmod, utimens or removal of the folder has to stay behind the op. */
static bool folder_holds_back(const struct oplog *log, uint64_t folder, const struct op *op)
{
	return folder && has_later(&oplog_node_ops(log, folder)->ops, op);
}

/* Whether a later op takes the name that `op` frees in another spelling, on a volume that ignores case. */
static bool frees_name_for_case_variant(const struct oplog *log, const struct op *op)
{
	const struct dir_entry *freed = &op->from;
	if (!volumes_any(log->parts.volumes, VOLUME_IGNORES_CASE) ||
	    !(view_volume(log, freed->folder)->traits.flags & VOLUME_IGNORES_CASE))
		return false;
	for (const struct op *later = op_after(op, IN_LOG); later; later = op_after(later, IN_LOG))
		if (later->to.folder == freed->folder && strcmp(later->to.name, freed->name) != 0 &&
		    names_match_ignoring_case(later->to.name, freed->name))
			return true;
	return false;
}

/* "Remove it, then put another in its place" becomes one replacement, which the desktop does atomically. */
static void absorb_removal(struct oplog *log, struct op *op)
{
	struct op *removal = op->to.folder ? op_before(op, IN_TO) : NULL;
	if (!removal || removal->kind != CHANGE_REMOVE || !oplog_is_mutable(log, removal) ||
	    S_ISDIR(removal->mode) || op->kind == CHANGE_LINK || S_ISDIR(op->mode) || op->victim ||
	    op_after(removal, IN_SUBJECT) || frees_name_for_case_variant(log, removal))
		return;
	oplog_detach(log, op);
	op->victim = removal->ino;
	oplog_attach(log, op);
	oplog_drop(log, removal);
}

void cancel_save_merged(struct oplog *log, struct op *op)
{
	if (op->state == OP_UNLOGGED)
		return;
	if (op->seq > log->frozen_seq && op_after(op, IN_LOG) && !op_after(op, IN_SUBJECT) &&
	    !op_after(op, IN_VICTIM) && !folder_holds_back(log, op->to.folder, op)) {
		oplog_detach(log, op);
		oplog_append(log, op);
	}
	absorb_removal(log, op);
	oplog_save(log, op);
}

/* Returns the op that gave the subject the name which `op` removes, if the two can be merged; or NULL. */
static struct op *foldable(const struct oplog *log, const struct op *op)
{
	struct op *last = cancel_mutable_tail(log, op->ino);
	if (!last || !dir_entry_equal(&last->to, &op->from) || last->victim ||
	    has_later(&oplog_node_ops(log, op->ino)->inside, last))
		return NULL;
	if (last->kind != CHANGE_RENAME)
		return op->kind == CHANGE_RENAME && !(last->kind == CHANGE_LINK && op->victim) ? last : NULL;
	/* Moving a folder later than other renames could put it inside itself. */
	bool stuck = op_after(last, IN_FROM) || folder_holds_back(log, last->from.folder, last) ||
		     (S_ISDIR(op->mode) && op_after(last, IN_LOG)) || frees_name_for_case_variant(log, last);
	return stuck ? NULL : last;
}

static bool is_cured_by_move(int error)
{
	return error == EACCES || error == EPERM || error == EROFS || error == EINVAL ||
	       error == ENAMETOOLONG;
}

/* Whether the creation can take the rename's new name, and still go ahead of all that lies between them. */
static bool can_redirect(const struct oplog *log, const struct op *creation, const struct op *rename)
{
	if (rename->kind != CHANGE_RENAME || rename->ino != creation->ino || rename->victim ||
	    !oplog_is_mutable(log, rename) || op_before(rename, IN_TO) ||
	    oplog_node_ops(log, rename->to.folder)->ops.head)
		return false;
	for (const struct op *later = creation; later; later = op_after(later, IN_LOG))
		if (later != rename && later->from.folder && later->to.folder && S_ISDIR(later->mode))
			return false;
	return true;
}

void cancel_redirect_refused(struct oplog *log, uint64_t ino)
{
	const struct node_ops *node_ops = oplog_node_ops(log, ino);
	struct op *creation = node_ops && node_ops->ops.head ? node_ops->ops.head->data : NULL;
	if (!creation || creation->kind != CHANGE_CREATE || creation->ino != ino || !creation->error ||
	    creation->victim || !oplog_is_mutable(log, creation))
		return;
	struct op *rename = op_after(creation, IN_SUBJECT);
	/* The file would show under its new name before its later pieces. That is worth it only as a cure. */
	while (rename && (rename->kind == CHANGE_SETATTR ||
			  (rename->kind == CHANGE_STORE && is_cured_by_move(creation->error))))
		rename = op_after(rename, IN_SUBJECT);
	if (!rename || !can_redirect(log, creation, rename))
		return;
	struct dir_entry to = dir_entry_copy(rename->to.folder, rename->to.name);
	creation->flags |= rename->flags & CHANGE_FORCE;
	op_add_xattrs(creation, rename->xattrs);
	oplog_drop(log, rename);
	oplog_detach(log, creation);
	dir_entry_set(&creation->to, to.folder, to.name);
	g_free(to.name);
	creation->state = OP_WAITING;
	oplog_attach(log, creation);
	oplog_save(log, creation);
}

/*
 * Git and mail programs give a new file its name by `link`, and then remove the temporary name. That is a
 * rename, which can be merged with the creation. Returns whether `op` is such a removal.
 */
static bool completes_move_by_link(const struct oplog *log, const struct op *op)
{
	const struct op *link = op->kind == CHANGE_REMOVE ? cancel_mutable_tail(log, op->ino) : NULL;
	if (!link || link->kind != CHANGE_LINK || op_after(link, IN_LOG))
		return false;
	const struct op *creation = op_before(link, IN_SUBJECT);
	return creation && creation->kind == CHANGE_CREATE && !creation->victim &&
	       oplog_is_mutable(log, creation) && dir_entry_equal(&creation->to, &op->from);
}

void cancel_append(struct oplog *log, struct op *op)
{
	if (completes_move_by_link(log, op)) {
		struct op *link = cancel_mutable_tail(log, op->ino);
		op->kind = CHANGE_RENAME;
		op->flags |= CHANGE_OWN_XATTRS | (link->flags & CHANGE_FORCE);
		dir_entry_set(&op->to, link->to.folder, link->to.name);
		oplog_drop(log, link);
	}
	struct op *last = foldable(log, op);
	if (last && dir_entry_equal(&last->from, &op->to)) {
		oplog_drop(log, last);
		op_free(op);
		return;
	}
	if (last) {
		oplog_detach(log, last);
		last->kind = op->kind == CHANGE_REMOVE ? CHANGE_REMOVE : last->kind;
		dir_entry_set(&last->to, op->to.folder, op->to.name);
		last->victim = op->victim;
		last->flags |= op->flags & (CHANGE_FORCE | CHANGE_INHERIT);
		if (op->kind == CHANGE_RENAME && (op->victim || last->kind == CHANGE_CREATE))
			last->flags = (last->flags & ~CHANGE_OWN_XATTRS) | (op->flags & CHANGE_OWN_XATTRS);
		op_add_xattrs(last, op->xattrs);
		last->ctime = last->name_time = op->ctime;
		op_free(op);
		op = last;
	}
	oplog_append(log, op);
	absorb_removal(log, op);
	oplog_save(log, op);
	cancel_redirect_refused(log, op->ino);
}

/* Takes an op out of the log. Programs that still have the file open keep seeing its effect. */
static void withdraw(struct oplog *log, struct op *op)
{
	bool is_visible = op->kind == CHANGE_CREATE || op->kind == CHANGE_STORE || op->kind == CHANGE_SETATTR;
	if (is_visible && inodes_is_known(log->parts.inodes, op->ino))
		oplog_make_unlogged(log, op);
	else
		oplog_drop(log, op);
}

/* Cancels an op on a node that will never reach the desktop. A file that it replaced is still removed. */
static void cancel_never_sent(struct oplog *log, uint64_t ino, struct op *op)
{
	if (op->victim == ino) {
		oplog_detach(log, op);
		op->victim = 0;
		oplog_attach(log, op);
		oplog_save(log, op);
		return;
	}
	struct op *removal = NULL;
	if (op->victim) {
		removal = op_new(CHANGE_REMOVE, op->victim, S_ISDIR(op->mode) ? S_IFDIR : S_IFREG);
		removal->from = dir_entry_copy(op->to.folder, op->to.name);
		removal->seq = op->seq;
	}
	withdraw(log, op);
	if (!removal)
		return;
	oplog_attach(log, removal);
	oplog_save(log, removal);
	struct op *next = op_after(removal, IN_FROM);
	if (next && next->ino != ino && dir_entry_equal(&next->to, &removal->from) &&
	    oplog_is_mutable(log, next) && !next->open_since) {
		absorb_removal(log, next);
		oplog_save(log, next);
	}
}

void cancel_unlinked(struct oplog *log, uint64_t ino)
{
	/* A deferred truncation becomes an ordinary unlogged op, ordered after those that are made below. */
	struct op *deferred = oplog_deferred(log, ino);
	if (deferred) {
		oplog_detach(log, deferred);
		deferred->deferred = false;
		oplog_append(log, deferred);
	}
	const struct node_ops *node_ops = oplog_node_ops(log, ino);
	if (!node_ops || !node_ops->ops.head)
		return;
	const struct op *first = node_ops->ops.head->data;
	bool never_sent = first->kind == CHANGE_CREATE && first->ino == ino && !node_ops->inside.head;
	g_autoptr(GPtrArray) ops = g_ptr_array_new();
	/* Go backwards, because the view applies unlogged ops after the ops that stay in the log. */
	for (const GList *each = node_ops->ops.tail; each; each = each->prev) {
		struct op *op = each->data;
		if (!oplog_is_mutable(log, op)) {
			never_sent = false;
			break;
		}
		never_sent &= op->kind != CHANGE_EXCHANGE; /* the other node still has to move */
		g_ptr_array_add(ops, op);
	}
	for (unsigned i = 0; i < ops->len; i++) {
		struct op *op = ops->pdata[i];
		if (never_sent)
			cancel_never_sent(log, ino, op);
		else if (op->kind == CHANGE_STORE || (op->kind == CHANGE_SETATTR && !S_ISDIR(op->mode)))
			withdraw(log, op);
	}
}
