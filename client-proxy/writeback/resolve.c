#include "client-proxy/writeback/resolve.h"

#include <errno.h>
#include <string.h>

#include "client-proxy/metadata/successors.h"
#include "client-proxy/writeback/appended.h"
#include "client-proxy/writeback/check.h"
#include "client-proxy/writeback/copy_name.h"
#include "client-proxy/writeback/exchange.h"
#include "client-proxy/writeback/excluded_ops.h"
#include "client-proxy/writeback/internal.h"
#include "client-proxy/writeback/open_write.h"
#include "client-proxy/writeback/rebase.h"
#include "client-proxy/writeback/rewrite.h"
#include "client-proxy/writeback/view.h"

enum { TRIES_MAX = 16 };

/* Where a node was before the desktop removed it; failing that, the top of the export. */
static struct dir_entry last_place(const struct oplog *log, uint64_t ino)
{
	struct dir_entry entry = {0};
	entry.folder = mirror_last_entry(log->db, ino, &entry.name);
	const struct node_ops *node_ops = oplog_node_ops(log, entry.folder);
	const struct op *first = node_ops && node_ops->ops.head ? node_ops->ops.head->data : NULL;
	if (!entry.folder || (first && first->kind == CHANGE_CREATE && first->state != OP_SENT))
		dir_entry_set(&entry, ROOT_INO, entry.name ? entry.name : "recovered");
	return entry;
}

/* Returns a CREATE for a node that the desktop removed: where `next` would move it, or else where it was. */
static struct op *creation_for(const struct oplog *log, uint64_t ino, uint32_t type, const struct op *next)
{
	struct attr attr;
	bool known = mirror_attr(log->db, ino, &attr);
	struct op *op = op_new(CHANGE_CREATE, ino, known ? attr.mode : type | (S_ISDIR(type) ? 0700 : 0600));
	bool moves = next->kind == CHANGE_RENAME && next->ino == ino;
	op->to = moves ? dir_entry_copy(next->to.folder, next->to.name) : last_place(log, ino);
	op->victim = moves ? next->victim : 0;
	op->mtime = known ? attr.mtime : op->mtime;
	op->target = S_ISLNK(op->mode) ? mirror_target(log->db, ino) : NULL;
	g_autoptr(GBytes) xattrs = NULL;
	xattr_rows_get(log->db, ino, &attr, &xattrs);
	op_add_xattrs(op, xattrs);
	op_add_xattrs(op, moves ? next->xattrs : NULL);
	return op;
}

static void recreate(struct oplog *log, struct op *creation, struct op *next)
{
	rewrite_insert(log, creation, next);
	if (next->kind == CHANGE_RENAME && next->ino == creation->ino)
		rewrite_drop(log, next);
}

static void recreate_folder(struct oplog *log, uint64_t folder, struct op *next)
{
	struct op *creation = creation_for(log, folder, S_IFDIR, next);
	creation->mode |= S_IRWXU;
	mirror_empty(log->parts.mirror, folder);
	recreate(log, creation, next);
	g_autofree char *above = mirror_path(log->db, creation->to.folder);
	if (above) /* one record serves a whole chain of folders */
		conflicts_record(log, CONFLICT_RECREATED, &creation->to, folder, COPY_WHOLE);
}

static int fill_gaps(struct oplog *log, struct extents *extents, uint64_t start, GBytes *chunk,
		     const char *hint)
{
	size_t size;
	const uint8_t *data = g_bytes_get_data(chunk, &size);
	struct extent rest = {start, MIN(start + size, extents->keep)};
	int error = extents_path(extents) ? 0
					  : extents_create(extents, journal_segments(log->journal), hint,
							   (struct extent){0, extents->keep});
	for (struct extent gap = extents_gap(extents, rest); !error && gap.start < gap.end;
	     gap = extents_gap(extents, rest)) {
		error = extents_write(extents, gap.start, data + (gap.start - start), gap.end - gap.start);
		rest.start = gap.end;
	}
	return error;
}

/* Copies the old content from the cache into `extents`. Returns 0, 1 if some is missing, or -errno. */
static int copy_base_from_cache(struct oplog *log, uint64_t ino, struct extents *extents, const char *hint)
{
	int outcome = 0;
	for (uint64_t index = 0; outcome >= 0 && index < chunk_count(extents->keep); index++) {
		index = holes_skip_empty(content_holes(log->parts.content), (struct chunk_key){ino, index});
		uint64_t start = index * CHUNK_SIZE;
		if (start >= extents->keep ||
		    !view_log_needs(log, ino,
				    (struct extent){start, start + chunk_length(extents->keep, index)})
			     .end)
			continue;
		g_autoptr(GBytes) chunk = content_peek(log->parts.content, (struct chunk_key){ino, index});
		int error = chunk ? fill_gaps(log, extents, start, chunk, hint) : 1;
		outcome = error ? error : outcome;
	}
	extents_close(extents);
	return outcome;
}

/* What the desktop now has under the name that the op takes from its lost subject, or 0. */
static uint64_t replacement_of(const struct oplog *log, const struct op *op)
{
	g_autofree char *above = op->from.folder ? view_path(log, op->from.folder, VIEW_SENT, NULL) : NULL;
	return above ? view_child(log, op->from.folder, op->from.name, VIEW_SENT) : 0;
}

static bool is_base_cached(struct oplog *log, uint64_t ino, uint64_t size)
{
	const struct holes *holes = content_holes(log->parts.content);
	for (struct chunk_key key = {ino, 0}; (key.index = holes_skip_empty(holes, key)) < chunk_count(size);
	     key.index++) {
		g_autoptr(GBytes) chunk = content_peek(log->parts.content, key);
		if (!chunk)
			return false;
	}
	return true;
}

/* Moves the bytes that were appended to a lost file into a copy of their own. */
static int copy_appended(struct oplog *log, struct op *next)
{
	uint64_t ino = next->ino, copy = appended_copy_of(log, ino);
	bool is_new = !copy;
	struct attr attr;
	view_attr(log, is_new ? ino : copy, &attr);
	copy = is_new ? mirror_new_ino(log->parts.mirror) : copy;
	struct op *op = op_new(is_new ? CHANGE_CREATE : CHANGE_STORE, copy, attr.mode);
	op->flags |= CHANGE_SET_MTIME;
	op->extents = extents_new(is_new ? 0 : attr.size);
	if (is_new)
		op->to = last_place(log, ino);
	int error = appended_read(log, ino, op);
	if (error) {
		op_free(op);
	} else if (is_new) {
		rewrite_insert(log, op, next);
		copy_name_mark_partial(log, copy, COPY_APPENDED);
	} else {
		oplog_announce(log, op);
		oplog_append(log, op);
		oplog_save(log, op);
	}
	if (!error)
		appended_drop(log, ino, copy);
	return error;
}

/* Makes a lost file again from the cache and from `store`, its first unsent content if it has any. */
static int recreate_file(struct oplog *log, struct op *next, struct op *store)
{
	struct attr attr;
	mirror_attr(log->db, next->ino, &attr);
	struct op *creation = creation_for(log, next->ino, next->mode & S_IFMT, next);
	struct extents *extents = store			    ? store->extents
				  : S_ISREG(creation->mode) ? extents_new(attr.size)
							    : NULL;
	uint64_t bytes = extents ? extents->bytes : 0;
	int partial = extents ? copy_base_from_cache(log, next->ino, extents, creation->to.name) : 0;
	creation->extents = store ? NULL : extents;
	g_assert(extents || !store);
	if (store)
		oplog_account(log, store, extents->bytes - bytes);
	if (partial < 0) {
		op_free(creation);
		return partial;
	}
	if (extents)
		extents_drop_base(extents);
	if (store) {
		oplog_account(log, store, -(int64_t)extents->bytes);
		creation->extents = g_steal_pointer(&store->extents);
		creation->mtime = store->mtime;
		creation->mode = store->flags & CHANGE_SET_MODE ? store->mode : creation->mode;
	}
	uint64_t replacement = replacement_of(log, next);
	if (replacement)
		conflicts_record(log, CONFLICT_NOT_REMOVED, &next->from, replacement, COPY_WHOLE);
	recreate(log, creation, next);
	if (store)
		rewrite_drop(log, store);
	bool taken = view_child(log, creation->to.folder, creation->to.name, VIEW_SENT) != creation->victim;
	if (partial)
		copy_name_mark_partial(log, creation->ino, COPY_PADDED);
	else if (!taken && !replacement)
		conflicts_record(log, CONFLICT_RECREATED, &creation->to, creation->ino, COPY_WHOLE);
	return 0;
}

/* What the unsent ops do to a node: its first STORE, and whether it ends up with a name that they gave it. */
struct ops_summary {
	struct op *store;
	bool only_renames_and_xattrs, keeps_name;
};

static struct ops_summary summarise_ops(const struct oplog *log, uint64_t ino)
{
	struct ops_summary summary = {.only_renames_and_xattrs = true};
	int names = 1;
	bool named_anew = false;
	QUEUE_EACH(each, &oplog_node_ops(log, ino)->ops) {
		struct op *op = each->data;
		if (op->state == OP_SENT)
			continue;
		if (!summary.store && op->ino == ino && op->kind == CHANGE_STORE)
			summary.store = op;
		summary.only_renames_and_xattrs &= (op->ino == ino && op->kind == CHANGE_RENAME) ||
						   (op->kind == CHANGE_SETATTR && op->xattrs);
		named_anew |= op->ino == ino && op->to.folder;
		names += op->ino != ino || op->kind == CHANGE_REMOVE ? -1 : op->kind == CHANGE_LINK;
	}
	struct attr attr;
	mirror_attr(log->db, ino, &attr);
	names += attr.nlink > 1 && !S_ISDIR(attr.mode) ? attr.nlink - 1 : 0;
	summary.keeps_name = names > 0 && named_anew;
	return summary;
}

/* The desktop changed or removed a file that was written to here. `store` is the first write. */
static int resolve_lost_edit(struct oplog *log, struct comparisons *comparisons, struct op *op,
			     struct op *store)
{
	uint64_t other = successors_find_present(log->db, op->ino), keep = store->extents->keep;
	if (keep && MIN(keep, holes_data_size(log->db, op->ino, keep)) <= cache_room(log->parts.cache) &&
	    comparisons_ask(comparisons, COMPARE_AND_RECOVER, op->ino, other) == COMPARISON_PENDING)
		return -EINPROGRESS;
	enum comparison_answer answer = rebase_same_result(log, comparisons, op, other);
	if (answer == COMPARISON_PENDING || answer == COMPARISON_SAME)
		return answer == COMPARISON_PENDING ? -EINPROGRESS : 0;
	if (appended_only(log, op->ino) && !is_base_cached(log, op->ino, keep))
		return copy_appended(log, op);
	return recreate_file(log, op, store);
}

/* The file that took the place of the lost file `ino`, if ops can be moved to it; or 0. */
static uint64_t free_successor(const struct oplog *log, uint64_t ino)
{
	struct attr attr;
	uint64_t other = successors_find_present(log->db, ino);
	return mirror_attr(log->db, other, &attr) && S_ISREG(attr.mode) && !oplog_node_ops(log, other) ? other
												       : 0;
}

static int resolve_lost_subject(struct oplog *log, struct comparisons *comparisons, struct op *op)
{
	struct ops_summary summary = summarise_ops(log, op->ino);
	struct attr attr, other = {0};
	bool known = mirror_attr(log->db, op->ino, &attr);
	uint64_t replacement = replacement_of(log, op);
	mirror_attr(log->db, replacement, &other);
	if (summary.store && op->kind != CHANGE_REMOVE)
		return resolve_lost_edit(log, comparisons, op, summary.store);
	if (summary.only_renames_and_xattrs && !op_before(op, IN_SUBJECT) && S_ISREG(op->mode) &&
	    S_ISREG(other.mode) && !oplog_node_ops(log, replacement)) {
		/* A desktop editor replaced the file with a new one, so our renames apply to that. */
		rewrite_retarget(log, op->ino, replacement);
	} else if (summary.only_renames_and_xattrs && op->kind == CHANGE_SETATTR && S_ISREG(op->mode) &&
		   free_successor(log, op->ino)) {
		/* The same goes for a tag: it is meant for the document, whichever inode now holds that. */
		rewrite_retarget(log, op->ino, free_successor(log, op->ino));
	} else if (summary.keeps_name && op->to.folder && S_ISDIR(op->mode)) {
		recreate_folder(log, op->ino, op);
	} else if (summary.keeps_name && op->to.folder && known &&
		   (!S_ISREG(attr.mode) || content_cached(log->parts.content, op->ino) == attr.size)) {
		return recreate_file(log, op, NULL);
	} else {
		if (op->kind == CHANGE_REMOVE && replacement)
			conflicts_record(log, CONFLICT_NOT_REMOVED, &op->from, replacement, COPY_WHOLE);
		else if (op->kind == CHANGE_RENAME && summary.keeps_name)
			conflicts_record(log, CONFLICT_NOT_RENAMED, &op->to, 0, COPY_WHOLE);
		rewrite_drop(log, op);
	}
	return 0;
}

static void keep_subject(struct oplog *log, struct op *op)
{
	conflicts_record(log, op->kind == CHANGE_REMOVE ? CONFLICT_NOT_REMOVED : CONFLICT_NOT_RENAMED,
			 &op->from, op->ino, COPY_WHOLE);
	rewrite_drop(log, op);
}

static void resolve_moved_subject(struct oplog *log, struct op *op)
{
	struct dir_entry now;
	g_free(view_path(log, op->ino, VIEW_SENT, &now));
	if (op->kind == CHANGE_REMOVE) {
		keep_subject(log, op);
	} else if (!now.folder || dir_entry_equal(&now, &op->to)) {
		rewrite_drop(log, op);
	} else {
		rewrite_begin(log, op);
		dir_entry_set(&op->from, now.folder, now.name);
		rewrite_end(log, op);
	}
	g_free(now.name);
}

/* Merges folders that both sides created under one name, unless later ops do more than set attributes. */
static bool merge_folders(struct oplog *log, struct op *op, uint64_t occupant)
{
	struct attr attr;
	if (op->kind != CHANGE_CREATE || !S_ISDIR(op->mode) || !mirror_attr(log->db, occupant, &attr) ||
	    !S_ISDIR(attr.mode) || oplog_node_ops(log, occupant) ||
	    inodes_is_known(log->parts.inodes, occupant))
		return false;
	for (const GList *each = op->links[IN_SUBJECT].next; each; each = each->next)
		if (((struct op *)each->data)->kind != CHANGE_SETATTR)
			return false;
	mirror_renumber(log->parts.mirror, occupant, op->ino);
	rewrite_drop_all_but_xattrs(log, op);
	return true;
}

static int resolve_occupant(struct oplog *log, struct comparisons *comparisons, struct op *op)
{
	struct attr attr;
	uint64_t occupant = view_child(log, op->to.folder, op->to.name, VIEW_SENT);
	g_autofree char *case_variant = check_case_variant(log, op);
	enum comparison_answer answer =
		case_variant ? COMPARISON_UNKNOWN : rebase_same_result(log, comparisons, op, occupant);
	if (answer == COMPARISON_PENDING || answer == COMPARISON_SAME)
		return answer == COMPARISON_PENDING ? -EINPROGRESS : 0;
	if (case_variant) {
		copy_name_use(log, op, CONFLICT_BOTH_CREATED, COPY_WHOLE);
	} else if (!occupant) {
		if (op->kind == CHANGE_CREATE && mirror_attr(log->db, op->victim, &attr) && !attr.nlink)
			conflicts_record(log, CONFLICT_RECREATED, &op->to, op->ino, COPY_WHOLE);
		rewrite_begin(log, op);
		op->victim = 0;
		rewrite_end(log, op);
	} else if (occupant == op->ino) {
		rewrite_drop(log, op);
	} else if (!merge_folders(log, op, occupant)) {
		bool existed =
			op->victim || (op->kind == CHANGE_CREATE && mirror_attr(log->db, op->ino, &attr));
		copy_name_use(log, op, existed ? CONFLICT_BOTH_CHANGED : CONFLICT_BOTH_CREATED, COPY_WHOLE);
	}
	return 0;
}

/*
 * A mere move is not made, and a new file or a replacement becomes a copy. A write or a removal is treated as
 * if the desktop had edited the file. What has no content to edit is simply not removed.
 */
static void resolve_lost_lock(struct oplog *log, struct op *op)
{
	struct attr attr;
	bool is_regular = mirror_attr(log->db, op->ino, &attr) && S_ISREG(attr.mode);
	if (op->kind == CHANGE_EXCHANGE || (op->kind == CHANGE_RENAME && !op->victim) ||
	    (op->kind == CHANGE_REMOVE && !is_regular))
		keep_subject(log, op);
	else if (op->to.folder)
		copy_name_use(log, op, op->victim ? CONFLICT_BOTH_CHANGED : CONFLICT_BOTH_CREATED,
			      COPY_WHOLE);
	else
		mirror_set_rewritten(log->parts.mirror, op->ino);
}

/* Returns 0 if it changed the log, -EINPROGRESS if the op waits for a comparison, or another -errno. */
static int resolve_op(struct oplog *log, struct comparisons *comparisons, struct op *op,
		      enum op_verdict verdict)
{
	if (op_is_excluded(log, op))
		return -EACCES;
	if (op->kind == CHANGE_EXCHANGE && verdict != VERDICT_INSIDE_ITSELF && verdict != VERDICT_LOCK_LOST) {
		exchange_resolve(log, op);
		return 0;
	}
	if (verdict != VERDICT_FOLDER_LOST)
		exchange_split_on_nodes(log, op);
	if (verdict == VERDICT_SUBJECT_LOST)
		return resolve_lost_subject(log, comparisons, op);
	if (verdict == VERDICT_OTHER_OCCUPANT)
		return resolve_occupant(log, comparisons, op);
	if (verdict == VERDICT_SUBJECT_MOVED)
		resolve_moved_subject(log, op);
	else if (verdict == VERDICT_FOLDER_LOST)
		recreate_folder(log, op->to.folder, op);
	else if (verdict == VERDICT_LOCK_LOST)
		resolve_lost_lock(log, op);
	else if (verdict == VERDICT_NOT_EMPTY && op->victim)
		copy_name_use(log, op, CONFLICT_BOTH_CHANGED, COPY_WHOLE);
	else
		keep_subject(log, op);
	return 0;
}

/* Goes through the log as if it were being sent, so that each op is judged at its own turn. */
static void resolve_each_op(struct oplog *log, struct comparisons *comparisons)
{
	struct op *passed = NULL;
	for (struct op *op; (op = passed ? op_after(passed, IN_LOG) : g_queue_peek_head(&log->ops));) {
		enum op_verdict verdict = op->state == OP_WAITING ? check_op(log, op) : VERDICT_BLOCKED;
		if (verdict <= VERDICT_DOUBTED) {
			op->state = verdict == VERDICT_READY || verdict == VERDICT_SOON ? OP_SENT : op->state;
			passed = op;
			continue;
		}
		int error = ++op->rewrites > TRIES_MAX ? -ESTALE : resolve_op(log, comparisons, op, verdict);
		if (error == -EINPROGRESS) {
			passed = op;
		} else if (error) {
			op->state = OP_REFUSED;
			op->error = -error;
		}
	}
	QUEUE_EACH(each, &log->ops) {
		struct op *op = each->data;
		op->state = op->state == OP_SENT ? OP_WAITING : op->state;
		op->rewrites = 0;
	}
}

void resolve_log(struct oplog *log, struct comparisons *comparisons)
{
	open_write_save_all(log, 0);
	rebase_log(log, comparisons);
	if (!comparisons_are_pending(comparisons))
		resolve_each_op(log, comparisons);
	if (!comparisons_are_pending(comparisons))
		comparisons_reset(comparisons);
	oplog_rewind(log);
}
