#include "client-proxy/writeback/results.h"

#include <string.h>

#include "client-proxy/writeback/internal.h"
#include "client-proxy/writeback/view.h"
#include "common/proto/xattrs.h"

enum { HOLES_NOTED_MAX = 1024 }; /* for one op; the pump is asked about the rest when they are needed */
enum { PATCHED_MAX = 512 };	 /* chunks for one op; the rest are dropped, so as not to stall the mount */
enum { LARGE_OP = PATCHED_MAX / 2 * CHUNK_SIZE }; /* its whole chunks are stored later, and do not count */

/* Brings one cached chunk up to date, or drops it. */
static void patch_chunk(struct content *content, const struct op *op, uint64_t index, bool may_patch)
{
	const struct extents *extents = op->extents;
	struct chunk_key key = {op->ino, index};
	size_t length = chunk_length(extents->size, index), old_length = 0;
	uint64_t start = index * CHUNK_SIZE;
	struct extent needed = extents_uncovered(extents, (struct extent){start, start + length});
	g_autoptr(GBytes) old = may_patch && needed.end ? content_peek(content, key) : NULL;
	const void *old_data = old ? g_bytes_get_data(old, &old_length) : NULL;
	if (may_patch && length && start + old_length >= needed.end) {
		uint8_t *data = g_malloc0(length);
		g_autoptr(GBytes) bytes = g_bytes_new_take(data, length);
		if (old_data)
			memcpy(data, old_data, MIN(old_length, length));
		if (!extents_apply(extents, start, data, length)) {
			content_store(content, key, bytes);
			return;
		}
	}
	content_drop(content, op->ino, index, index + 1);
}

/* The indexes of the chunks in which the op writes, or in which one of its holes begins or ends. */
static GArray *chunks_to_patch(const struct extents *extents)
{
	GArray *chunks = ranges_new();
	const struct extent *extent;
	for (unsigned i = 0; (extent = ranges_at(extents->ranges, i)); i++)
		ranges_add(chunks, (struct extent){extent->start / CHUNK_SIZE, chunk_count(extent->end)});
	for (unsigned i = 0; (extent = ranges_at(extents->zeroes, i)); i++) {
		ranges_add(chunks, (struct extent){extent->start / CHUNK_SIZE, chunk_count(extent->start)});
		ranges_add(chunks, (struct extent){extent->end / CHUNK_SIZE, chunk_count(extent->end)});
	}
	return chunks;
}

/* Stores the chunks that the op has written all of, and takes them out of `to_patch`. */
static void store_whole_chunks(struct content *content, const struct op *op, GArray *to_patch)
{
	g_autoptr(GArray) chunks = ranges_new();
	const struct extent *extent;
	for (unsigned i = 0; (extent = ranges_at(op->extents->ranges, i)); i++) {
		struct extent whole = {chunk_count(extent->start), extent->end / CHUNK_SIZE};
		if (whole.start >= whole.end)
			continue;
		ranges_add(chunks, whole);
		ranges_remove(to_patch, whole);
	}
	content_store_from_file(content, op->ino, op->extents->path, chunks);
}

/* Of the chunks that the op touches, those past the `budget` are dropped. */
static void patch_cache(struct oplog *log, const struct op *op, uint64_t old_size, int budget)
{
	const struct extents *extents = op->extents;
	struct content *content = log->parts.content;
	if (extents->bytes > cache_room(log->parts.cache))
		budget = 0;
	bool resized = extents->keep != old_size || extents->size != old_size;
	uint64_t tail = resized ? extents->keep / CHUNK_SIZE : UINT64_MAX;
	const struct extent *extent;
	for (unsigned i = 0; (extent = ranges_at(extents->zeroes, i)); i++)
		if (chunk_count(extent->start) < extent->end / CHUNK_SIZE)
			content_drop(content, op->ino, chunk_count(extent->start), extent->end / CHUNK_SIZE);
	if (resized) {
		content_drop(content, op->ino, tail + 1, UINT64_MAX);
		patch_chunk(content, op, tail, budget-- > 0);
	}
	g_autoptr(GArray) chunks = chunks_to_patch(extents);
	if (budget > 0 && extents->bytes > LARGE_OP)
		store_whole_chunks(content, op, chunks);
	for (unsigned i = 0; (extent = ranges_at(chunks, i)); i++)
		for (uint64_t index = extent->start; index < extent->end && (index < tail || budget > 0);
		     index++)
			if (index != tail)
				patch_chunk(content, op, index, budget-- > 0);
}

/* Records the holes that the op has punched, or has left between what it wrote past the old content. */
static void note_holes(struct oplog *log, const struct op *op)
{
	const struct extents *extents = op->extents;
	struct holes *holes = content_holes(log->parts.content);
	unsigned noted = 0;
	for (; noted < MIN(extents->zeroes->len, HOLES_NOTED_MAX); noted++)
		holes_add(holes, op->ino, *ranges_at(extents->zeroes, noted), extents->size);
	for (struct extent rest = {extents->keep, extents->size}, gap;
	     rest.start < rest.end && noted < HOLES_NOTED_MAX; rest.start = gap.end) {
		gap = extents_gap(extents, rest);
		if (gap.end - gap.start < HOLE_BLOCK && gap.end < rest.end)
			continue;
		holes_add(holes, op->ino, gap, extents->size);
		noted++;
	}
}

void results_patch_cache(struct oplog *log, const struct op *op, uint64_t old_size)
{
	patch_cache(log, op, old_size, PATCHED_MAX);
	note_holes(log, op);
}

/*
 * The pump has checked a file's version, so its extended attributes are the known ones with the op's edits.
 * It does not check a folder's, so those are fetched again.
 */
static void take_xattrs(struct oplog *log, const struct op *op, uint64_t ino, const struct attr *old,
			const struct attr *new)
{
	if (!(new->flags &ATTR_HAS_XATTRS)) {
		if (old->flags & ATTR_HAS_XATTRS)
			xattr_rows_remove(log->db, ino);
		return;
	}
	bool is_subject = ino == op->ino, is_new = is_subject && op->kind == CHANGE_CREATE;
	g_autoptr(GBytes) before = NULL;
	enum xattr_knowledge knowledge = is_new ? XATTRS_CURRENT : xattr_rows_get(log->db, ino, old, &before);
	if (knowledge == XATTRS_UNKNOWN)
		return;
	g_autoptr(GBytes) after = xattrs_apply(before, is_subject ? op->xattrs : NULL);
	bool is_certain = knowledge == XATTRS_CURRENT && (is_new || !S_ISDIR(new->mode)) &&
			  !(is_subject && op_inherits_xattrs(op)) && g_bytes_get_size(after);
	xattr_rows_set(log->db, ino, is_certain ? new->version : 0, after);
}

/* Updates the mirror from a result. Keeps the laptop's ctime, so that programs do not see a second change. */
static void take_attr(struct oplog *log, const struct op *op, uint64_t ino, const struct attr *result,
		      int64_t ctime)
{
	struct attr old, new = *result;
	if (!ino || !new.id || !new.nlink)
		return;
	mirror_attr(log->db, ino, &old);
	new.ctime = ctime;
	take_xattrs(log, op, ino, &old, &new);
	const struct extents *extents = ino == op->ino ? op->extents : NULL;
	bool size_differs = S_ISREG(new.mode) && new.size != (extents ? extents->size : old.size);
	if (size_differs)
		content_drop(log->parts.content, ino, 0, UINT64_MAX);
	else if (extents)
		results_patch_cache(log, op, op->kind == CHANGE_CREATE ? UINT64_MAX : old.size);
	mirror_own_attr(log->parts.mirror, ino, &new, extents || size_differs);
	if (size_differs)
		log->observer.node(log->observer.context, ino, true);
}

/* Between the two steps the victim has no name, which zeroes its link count. So its attributes come after. */
static void exchange_entries(struct mirror *mirror, const struct op *op)
{
	mirror_own_entry(mirror, op->to.folder, op->to.name, op->ino);
	mirror_own_entry(mirror, op->from.folder, op->from.name, op->victim);
}

void results_take(struct oplog *log, struct lister *lister, struct op *op, const struct result *result)
{
	struct mirror *mirror = log->parts.mirror;
	struct attr before, after;
	view_attr(log, op->ino, &before);
	if (op->kind == CHANGE_EXCHANGE)
		exchange_entries(mirror, op);
	else if (op->kind == CHANGE_CREATE && S_ISDIR(op->mode))
		mirror_own_drop_names(mirror, op->ino);
	take_attr(log, op, op->ino, &result->subject, op->ctime);
	take_attr(log, op, op->victim, &result->victim, op->ctime);
	take_attr(log, op, op->from.folder, &result->from_folder, op->name_time);
	if (op->to.folder != op->from.folder)
		take_attr(log, op, op->to.folder, &result->to_folder, op->name_time);
	if (op->to.folder && mirror_attr(log->db, op->ino, &after))
		mirror_own_entry(mirror, op->to.folder, op->to.name, op->ino);
	if (op->from.folder && mirror_child(log->db, op->from.folder, op->from.name) == op->ino)
		mirror_own_entry(mirror, op->from.folder, op->from.name, 0);
	if (op->kind == CHANGE_RENAME && S_ISDIR(op->mode) &&
	    volumes_of(log->parts.volumes, op->ino)->traits.flags & VOLUME_PATH_IDS) {
		mirror_update_path_ids(mirror, op->ino);
		lister_invalidate(lister, op->ino);
	}
	if (op->kind == CHANGE_CREATE && S_ISDIR(op->mode))
		lister_note_mkdir(lister, op->ino, op->to.folder);
	else if (S_ISDIR(op->mode) && op->flags & CHANGE_SET_MODE && lister_check(lister, op->ino, NULL))
		lister_invalidate(lister, op->ino);

	op->version = result->subject.version;
	op->state = OP_SENT;
	oplog_detach(log, op);
	op->state = OP_APPLIED;
	oplog_attach(log, op);
	journal_mark_applied(log->journal, op);
	view_attr(log, op->ino, &after);
	bool has_punched = op->extents && op->extents->zero_bytes; /* the block count was only an estimate */
	if (before.mode != after.mode || before.mtime != after.mtime || before.nlink != after.nlink ||
	    has_punched)
		log->observer.node(log->observer.context, op->ino, false);
}

void results_take_again(struct oplog *log, struct op *op, const struct result *result)
{
	struct attr old, new = result->subject;
	if (new.version == op->version || !mirror_attr(log->db, op->ino, &old) ||
	    old.version != op->version || old.id != new.id || old.size != new.size || !new.nlink)
		return;
	new.ctime = old.ctime;
	op->version = new.version;
	mirror_own_attr(log->parts.mirror, op->ino, &new, op->extents);
}

void results_take_torn(struct oplog *log, const struct op *op, const struct attr *left)
{
	struct attr old, new = *left;
	if (op->kind != CHANGE_STORE || op->state == OP_APPLIED || !mirror_attr(log->db, op->ino, &old) ||
	    old.id != new.id || !S_ISREG(new.mode) || !new.nlink || new.size < op->extents->keep)
		return;
	new.ctime = old.ctime;
	patch_cache(log, op, old.size, 0);
	mirror_own_attr(log->parts.mirror, op->ino, &new, true);
}
