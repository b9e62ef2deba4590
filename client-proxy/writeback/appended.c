#include "client-proxy/writeback/appended.h"

#include "client-proxy/writeback/conflicts.h"
#include "client-proxy/writeback/internal.h"
#include "client-proxy/writeback/rewrite.h"
#include "client-proxy/writeback/view.h"

#define BURST_PAUSE_MAX (5 * SECOND)

static GPtrArray *writes_to(const struct oplog *log, uint64_t ino)
{
	GPtrArray *writes = g_ptr_array_new();
	QUEUE_EACH(each, &oplog_node_ops(log, ino)->ops) {
		struct op *op = each->data;
		if (op->ino == ino && op->extents)
			g_ptr_array_add(writes, op);
	}
	return writes;
}

/* From the end of the base to the end of the last write. */
static struct extent added_range(const struct oplog *log, uint64_t ino, const GPtrArray *writes)
{
	struct attr base;
	mirror_attr(log->db, ino, &base);
	const struct op *last = writes->len ? writes->pdata[writes->len - 1] : NULL;
	return (struct extent){base.size, last ? last->extents->size : base.size};
}

bool appended_only(const struct oplog *log, uint64_t ino)
{
	g_autoptr(GPtrArray) writes = writes_to(log, ino);
	struct extent added = added_range(log, ino, writes);
	uint64_t end = added.start;
	for (unsigned i = 0; i < writes->len; i++) {
		const struct op *op = writes->pdata[i];
		const struct extents *extents = op->extents;
		if (op->state == OP_SENT || extents->keep != end || extents->zero_bytes ||
		    extents->bytes != extents->size - end ||
		    extents_gap(extents, (struct extent){end, extents->size}).start < extents->size)
			return false;
		end = extents->size;
	}
	return added.start && added.start < added.end;
}

/*
 * While both sides keep appending, nearly every append is a conflict, so they share a copy. One that has
 * rested, or that a program has looked at, is left alone: somebody may be about to merge and remove it.
 */
static uint64_t copy_of_burst(const struct oplog *log, uint64_t ino)
{
	g_autofree char *name = NULL;
	uint64_t folder = mirror_last_entry(log->db, ino, &name);
	uint64_t copy = folder ? conflicts_appended_copy(log, &(struct dir_entry){folder, name}) : 0;
	struct attr attr;
	if (!copy || inodes_is_seen(log->parts.inodes, copy) || !view_attr(log, copy, &attr))
		return 0;
	return attr.mtime >= clock_wall() - BURST_PAUSE_MAX ? copy : 0;
}

uint64_t appended_copy_of(const struct oplog *log, uint64_t ino)
{
	uint64_t copy = conflicts_copy_from(log, ino);
	copy = copy ? copy : copy_of_burst(log, ino);
	g_autofree char *path = copy ? view_path(log, copy, VIEW_ALL, NULL) : NULL;
	return path && !oplog_deferred(log, copy) ? copy : 0;
}

int appended_read(struct oplog *log, uint64_t ino, struct op *into)
{
	g_autoptr(GPtrArray) writes = writes_to(log, ino);
	struct extent added = added_range(log, ino, writes);
	g_autofree uint8_t *buffer = g_malloc(CHUNK_SIZE);
	struct extents *copy = into->extents;
	int error = extents_create(copy, journal_segments(log->journal), into->to.folder ? into->to.name : "",
				   (struct extent){copy->size, copy->size + added.end - added.start});
	for (uint64_t at = added.start; !error && at < added.end; at += CHUNK_SIZE) {
		size_t size = MIN(added.end - at, CHUNK_SIZE);
		for (unsigned i = 0; !error && i < writes->len; i++)
			error = extents_apply(((struct op *)writes->pdata[i])->extents, at, buffer, size);
		if (!error)
			error = extents_write(copy, copy->size, buffer, size);
	}
	extents_close(copy);
	if (error)
		journal_retire(log->journal, copy);
	return error;
}

void appended_drop(struct oplog *log, uint64_t ino, uint64_t copy)
{
	g_autoptr(GPtrArray) writes = writes_to(log, ino);
	struct extent added = added_range(log, ino, writes);
	struct attr attr;
	mirror_attr(log->db, ino, &attr);
	attr.id = attr.version = 0; /* the desktop never had this content */
	attr.size = added.end;
	content_drop(log->parts.content, ino, added.start / CHUNK_SIZE, UINT64_MAX);
	mirror_own_attr(log->parts.mirror, ino, &attr, true);
	for (unsigned i = 0; i < writes->len; i++)
		rewrite_drop(log, writes->pdata[i]);
	conflicts_set_source(log, copy, ino);
}
