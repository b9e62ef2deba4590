#include "client-proxy/writeback/check.h"

#include <errno.h>
#include <string.h>

#include "client-proxy/writeback/internal.h"
#include "client-proxy/writeback/upload.h"
#include "client-proxy/writeback/view.h"

static bool is_unsent(const struct op *op)
{
	return op && op->state != OP_SENT;
}

static bool awaits_creation(const struct oplog *log, uint64_t folder)
{
	const struct op *first = folder ? g_queue_peek_head(&oplog_node_ops(log, folder)->ops) : NULL;
	return is_unsent(first) && first->kind == CHANGE_CREATE && first->ino == folder;
}

/* The folder that the op removes or replaces, or 0. */
static uint64_t removed_folder(const struct op *op)
{
	return S_ISDIR(op->mode) ? op_unlinked_ino(op) : 0;
}

const struct volume *check_absent_volume(const struct oplog *log, const struct op *op)
{
	return view_absent_volume(log, op->to.folder	 ? op->to.folder
				       : op->from.folder ? op->from.folder
							 : op->ino);
}

/* The search reads the whole folder, so it is left until the pump has found the op stale. */
char *check_case_variant(const struct oplog *log, const struct op *op)
{
	char *name = op->failures && op->to.folder ? view_case_variant(log, &op->to, VIEW_SENT) : NULL;
	if (name && dir_entry_equal(&op->from, &(struct dir_entry){op->to.folder, name}))
		g_clear_pointer(&name, g_free);
	return name;
}

/* The file whose content the op overwrites, removes or replaces, if the pump has to compare that; or 0. */
static uint64_t compared_file(const struct oplog *log, const struct op *op)
{
	uint64_t ino = op->kind == CHANGE_STORE ? op->ino : op_unlinked_ino(op);
	bool is_weak = ino && volumes_any(log->parts.volumes, VOLUME_WEAK_VERSIONS) &&
		       view_volume(log, ino)->traits.flags & VOLUME_WEAK_VERSIONS;
	return is_weak && link_has_feature(log->parts.link, FEATURE_DIGESTS) ? ino : 0;
}

/* The digests are those of the mirror's content, which a write that is on its way will change. */
static bool awaits_digests(const struct oplog *log, const struct op *op)
{
	uint64_t ino = compared_file(log, op);
	for (const GList *each = ino ? oplog_node_ops(log, ino)->ops.head : NULL; each && each->data != op;
	     each = each->next)
		if (((const struct op *)each->data)->extents)
			return true;
	return false;
}

static bool is_blocked(const struct oplog *log, const struct op *op)
{
	if (op->interrupted || check_absent_volume(log, op) || is_unsent(locked_changes_before(log, op)))
		return true;
	for (enum op_link link = IN_SUBJECT; link <= IN_TO; link++)
		if (is_unsent(op_before(op, link)))
			return true;
	if (removed_folder(op))
		QUEUE_EACH(each, &oplog_node_ops(log, removed_folder(op))->inside)
			if (is_unsent(each->data) && ((struct op *)each->data)->seq < op->seq)
				return true;
	return awaits_creation(log, op->to.folder);
}

static bool has_path(const struct oplog *log, uint64_t ino)
{
	g_autofree char *path = view_path(log, ino, VIEW_SENT, NULL);
	return path;
}

/* A lost folder can be made again only once the earlier ops on it are out of the way. */
static enum op_verdict judge_lost_folder(const struct oplog *log, const struct op *op)
{
	QUEUE_EACH(each, &oplog_node_ops(log, op->to.folder)->ops)
		if (is_unsent(each->data) && ((const struct op *)each->data)->seq < op->seq)
			return VERDICT_BLOCKED;
	return VERDICT_FOLDER_LOST;
}

/* A later change can name the subject of an earlier one's result, but not its victim. */
static bool follows_as_victim(const struct op *op, enum op_link link, uint64_t ino)
{
	const struct op *before = op_before(op, link);
	return before && before->ino != ino;
}

static bool moves_folder_into_itself(const struct oplog *log, const struct op *op)
{
	if (op->flags & OP_VICTIM_IS_FOLDER && view_is_within(log, op->from.folder, op->victim, VIEW_SENT))
		return true;
	return (op->kind == CHANGE_RENAME || op->kind == CHANGE_EXCHANGE) && S_ISDIR(op->mode) &&
	       view_is_within(log, op->to.folder, op->ino, VIEW_SENT);
}

enum op_verdict check_op(const struct oplog *log, const struct op *op)
{
	if (is_blocked(log, op))
		return VERDICT_BLOCKED;
	if (op->kind != CHANGE_CREATE && !has_path(log, op->ino))
		return VERDICT_SUBJECT_LOST;
	if (op->from.folder && (view_child(log, op->from.folder, op->from.name, VIEW_SENT) != op->ino ||
				!has_path(log, op->from.folder)))
		return VERDICT_SUBJECT_MOVED;
	if (op->to.folder && !has_path(log, op->to.folder))
		return judge_lost_folder(log, op);
	if (op->to.folder && view_child(log, op->to.folder, op->to.name, VIEW_SENT) != op->victim)
		return VERDICT_OTHER_OCCUPANT;
	g_autofree char *case_variant = check_case_variant(log, op);
	const struct name_ops *leaving =
		case_variant ? oplog_name_ops(log, op->to.folder, case_variant) : NULL;
	if (case_variant)
		return leaving && is_unsent(leaving->ops.tail->data) ? VERDICT_BLOCKED
								     : VERDICT_OTHER_OCCUPANT;
	if (removed_folder(op) && !view_is_empty(log, removed_folder(op), VIEW_SENT))
		return VERDICT_NOT_EMPTY;
	if (moves_folder_into_itself(log, op))
		return VERDICT_INSIDE_ITSELF;
	if (locked_changes_forbid(log, op))
		return VERDICT_LOCK_LOST;
	if (mirror_is_doubted(log->parts.mirror, op->ino) || mirror_is_doubted(log->parts.mirror, op->victim))
		return VERDICT_DOUBTED;
	if (follows_as_victim(op, IN_SUBJECT, op->ino) || follows_as_victim(op, IN_VICTIM, op->victim) ||
	    awaits_digests(log, op))
		return VERDICT_SOON;
	return VERDICT_READY;
}

/* What the pump should find: the result of the node's last op in flight, or else the mirror's version. */
static struct expected expect(const struct oplog *log, uint64_t ino)
{
	const struct node_ops *node_ops = oplog_node_ops(log, ino);
	struct expected expected = {0};
	for (const GList *each = node_ops ? node_ops->ops.head : NULL; each && !is_unsent(each->data);
	     each = each->next)
		if (((struct op *)each->data)->ino == ino) /* a folder keeps its id as a victim */
			expected.after = ((struct op *)each->data)->id;
	struct attr attr;
	if (!expected.after && mirror_attr(log->db, ino, &attr))
		expected = (struct expected){attr.id, S_ISDIR(attr.mode) ? 0 : attr.version, 0};
	return expected;
}

/* Returns the path, which *place borrows. */
static char *make_change_path(const struct oplog *log, const struct dir_entry *entry, int64_t time,
			      struct change_path *place)
{
	*place = (struct change_path){.path = ""};
	if (!entry->folder)
		return NULL;
	g_autofree char *above = view_path(log, entry->folder, VIEW_SENT, NULL);
	char *path = g_strconcat(above, *above ? "/" : "", entry->name, NULL);
	*place = (struct change_path){path, expect(log, entry->folder), time};
	return path;
}

static bool destroys_chunk(const void *context, uint64_t index)
{
	const struct op *op = context;
	struct extent chunk = {index * CHUNK_SIZE, (index + 1) * CHUNK_SIZE};
	return op->kind != CHANGE_STORE || chunk.end > op->extents->keep ||
	       extents_gap(op->extents, chunk).end - extents_gap(op->extents, chunk).start < CHUNK_SIZE;
}

/* A chmod that makes a file writable waits behind the file's stores, so they must not wait for it in turn. */
static bool is_made_writable_later(const struct op *store)
{
	for (const struct op *op = store; op && op->ino == store->ino; op = op_after(op, IN_SUBJECT))
		if (op->flags & CHANGE_FORCE && op->flags & CHANGE_SET_MODE && op->mode & S_IWUSR)
			return true;
	return false;
}

/* The mount refuses these at the call, so they are met only after the pump has been downgraded. */
static bool is_too_new_for_pump(const struct oplog *log, const struct op *op)
{
	if (op->kind == CHANGE_EXCHANGE)
		return !link_has_feature(log->parts.link, FEATURE_EXCHANGE);
	return op->xattrs && !op_inherits_xattrs(op) && !link_has_feature(log->parts.link, FEATURE_XATTRS);
}

int check_put_change(const struct oplog *log, const struct op *op, uint8_t flags, GByteArray *out)
{
	struct change change = {
		.id = op->id,
		.kind = op->kind,
		.flags = (op->flags & ~OP_VICTIM_IS_FOLDER) | flags,
		.mode = op->mode,
		.atime = op->atime,
		.mtime = op->mtime,
		.target = op->target,
	};
	if (is_too_new_for_pump(log, op))
		return -EOPNOTSUPP;
	if (!link_has_feature(log->parts.link, FEATURE_XATTRS) ||
	    !(op->victim || op->xattrs || op->flags & CHANGE_INHERIT))
		change.flags &= ~CHANGE_OWN_XATTRS;
	if (link_has_feature(log->parts.link, FEATURE_XATTRS) && op->xattrs)
		change.xattrs = g_bytes_get_data(op->xattrs, &change.xattrs_size);
	if (locked_changes_cover(log, op) && link_has_feature(log->parts.link, FEATURE_LOCKS))
		change.flags |= CHANGE_LOCKED;
	if (op->kind == CHANGE_STORE && is_made_writable_later(op))
		change.flags |= CHANGE_FORCE;
	struct dir_entry found = {0};
	if (op->kind != CHANGE_CREATE)
		change.subject = expect(log, op->ino);
	if (op->kind != CHANGE_CREATE && !op->from.folder)
		g_free(view_path(log, op->ino, VIEW_SENT, &found));
	if (op->victim)
		change.victim = expect(log, op->victim);
	if (op->extents) {
		change.keep = op->extents->keep;
		change.size = op->extents->size;
		change.data_size = upload_size(op->extents, log->parts.link);
	}
	g_autoptr(GByteArray) zeroes = g_byte_array_new();
	if (op->extents && link_has_feature(log->parts.link, FEATURE_DELTAS))
		ranges_put(zeroes, op->extents->zeroes);
	change.zeroes = zeroes->data;
	change.zeroes_size = zeroes->len;
	g_autofree char *from = op->from.folder
					? make_change_path(log, &op->from, op->name_time, &change.from)
					: make_change_path(log, &found, 0, &change.from);
	g_autofree char *to = make_change_path(log, &op->to, op->name_time, &change.to);
	g_free(found.name);
	if ((from && strlen(from) >= PATH_LENGTH_MAX) || (to && strlen(to) >= PATH_LENGTH_MAX))
		return -ENAMETOOLONG;
	g_autoptr(GByteArray) digests = g_byte_array_new();
	uint64_t compared = compared_file(log, op);
	if (compared)
		digests_put(content_digests(log->parts.content), compared, destroys_chunk, op, digests);
	change.digests = digests->data;
	change.digests_size = digests->len;
	change_put(out, &change);
	return 0;
}
