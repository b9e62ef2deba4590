#include "client-proxy/writeback/open_write.h"

#include <errno.h>

#include "client-proxy/writeback/cancel.h"
#include "client-proxy/writeback/copies.h"
#include "client-proxy/writeback/desktop_rules.h"
#include "client-proxy/writeback/internal.h"
#include "client-proxy/writeback/merge.h"
#include "client-proxy/writeback/view.h"
#include "common/base/units.h"

#define IDLE_DELAY (2 * SECOND)
#define AGE_MAX (30 * SECOND)
#define PIECE_MAX (64 * MIB)

static bool fills_piece(const struct oplog *log, const struct op *op)
{
	return op->extents->bytes >= MIN(cache_room(log->parts.cache) / 4, PIECE_MAX);
}

/* While there is a link, a long file goes in pieces: that is how one larger than the cache gets through. */
static bool is_full(const struct oplog *log, const struct op *op)
{
	return link_is_up(log->parts.link) && fills_piece(log, op);
}

/* The op that an open write is merged into when it is saved, or NULL. */
static struct op *target_of(const struct oplog *log, const struct op *op)
{
	struct op *target = merge_target(log, op);
	return target && !(is_full(log, target) && merge_copies(target, op)) ? target : NULL;
}

static void save_open_write(struct oplog *log, struct op *op)
{
	struct op *target = target_of(log, op);
	if (!target)
		cancel_save_merged(log, op);
	/* New content replaces all unsent content before it. */
	while (target && merge_into(log, target, op)) {
		op = target;
		target = op->extents->keep ? NULL : target_of(log, op);
	}
}

static void save_due(void *context)
{
	struct oplog *log = context;
	g_autoptr(GList) open_writes = g_hash_table_get_keys(log->open_writes);
	for (GList *each = open_writes; each; each = each->next) {
		struct op *op = each->data;
		if (clock_now() - op->written >= IDLE_DELAY || clock_now() - op->open_since >= AGE_MAX)
			save_open_write(log, op);
	}
	if (g_hash_table_size(log->open_writes))
		timer_start(&log->open_write_timer, log->parts.loop, IDLE_DELAY / 4, save_due, log);
}

void open_write_begin(struct oplog *log, struct op *op)
{
	op->written = clock_now();
	if (op->open_since || op->state == OP_UNLOGGED)
		return;
	op->open_since = op->written;
	op->saved_end = op->row ? extents_span(op->extents).end : 0;
	g_hash_table_add(log->open_writes, op);
	timer_within(&log->open_write_timer, log->parts.loop, IDLE_DELAY / 4, save_due, log);
}

struct op *open_write_of(const struct oplog *log, uint64_t ino)
{
	struct op *op = cancel_mutable_tail(log, ino);
	return op && op->open_since ? op : NULL;
}

void open_write_save(struct oplog *log, uint64_t ino)
{
	struct op *op = open_write_of(log, ino);
	if (op)
		save_open_write(log, op);
}

void open_write_save_all(struct oplog *log, uint64_t folder)
{
	g_autoptr(GList) open_writes = g_hash_table_get_keys(log->open_writes);
	for (GList *each = open_writes; each; each = each->next)
		if (!folder || ((struct op *)each->data)->to.folder == folder)
			save_open_write(log, each->data);
}

static bool is_unlinked(const struct oplog *log, uint64_t ino)
{
	const struct inode *inode = inodes_find(log->parts.inodes, ino);
	return inode && inode->unlinked;
}

/* The file's last op if further changes can be added to it, or NULL. */
static struct op *writable_op(const struct oplog *log, uint64_t ino)
{
	const struct node_ops *node_ops = oplog_node_ops(log, ino);
	if (is_unlinked(log, ino) || oplog_deferred(log, ino)) {
		struct op *last = node_ops && node_ops->unlogged.tail ? node_ops->unlogged.tail->data : NULL;
		return last && last->extents ? last : NULL;
	}
	struct op *op = cancel_mutable_tail(log, ino);
	return op && op->extents && (op->open_since || !is_full(log, op)) ? op : NULL;
}

/* Whether a change from `offset` on could touch bytes that the op's saved form needs. */
static bool touches_saved(const struct op *op, uint64_t offset)
{
	return op->row && offset < (op->open_since ? op->saved_end : extents_span(op->extents).end);
}

static struct op *append_store(struct oplog *log, uint64_t ino, enum op_state state)
{
	struct attr attr;
	if (!view_attr(log, ino, &attr) || !S_ISREG(attr.mode))
		return NULL;
	struct op *op = op_new(CHANGE_STORE, ino, attr.mode);
	op->extents = extents_new(attr.size);
	op->state = state;
	op->is_plain_write = true;
	oplog_append(log, op);
	if (mode_after_write(attr.mode) != attr.mode)
		log->observer.node(log->observer.context, ino, false);
	return op;
}

static void force_if_needed(const struct oplog *log, struct op *op)
{
	const struct inode *inode = inodes_find(log->parts.inodes, op->ino);
	if (inode && inode->forced && op->kind == CHANGE_STORE)
		op->flags |= CHANGE_FORCE;
}

/* The op that takes a change to the content from `offset` on, or NULL if the file is gone. */
static struct op *start_open_write(struct oplog *log, uint64_t ino, uint64_t offset)
{
	locked_changes_note(log, ino, S_IFREG);
	struct op *op = writable_op(log, ino);
	if (op && (touches_saved(op, offset) || op->extents->zeroes->len >= CHANGE_ZEROES_MAX)) {
		open_write_save(log, ino); /* a file has one open write at most */
		op = NULL;
	}
	if (!op && !(op = append_store(log, ino, is_unlinked(log, ino) ? OP_UNLOGGED : OP_WAITING)))
		return NULL;
	op->flags |= CHANGE_SET_MTIME;
	force_if_needed(log, op);
	op->mtime = op->ctime = clock_wall();
	open_write_begin(log, op);
	return op;
}

void open_write_confirm(struct oplog *log, uint64_t ino)
{
	struct op *op = oplog_deferred(log, ino);
	if (!op)
		return;
	oplog_detach(log, op);
	op->deferred = false;
	op->state = OP_WAITING;
	oplog_append(log, op);
	force_if_needed(log, op);
	open_write_begin(log, op);
}

void open_write_confirm_all(struct oplog *log)
{
	g_autoptr(GList) inodes = inodes_in_use(log->parts.inodes);
	for (GList *each = inodes; each; each = each->next)
		open_write_confirm(log, ((struct inode *)each->data)->ino);
}

/* The saved op that an open write or a deferred truncation will be merged into, or NULL. */
static const struct op *op_below(const struct oplog *log, const struct op *op)
{
	if (!op->deferred)
		return op->open_since ? target_of(log, op) : NULL;
	const struct op *tail = cancel_mutable_tail(log, op->ino);
	return tail && tail->extents ? tail : NULL;
}

uint64_t open_write_growth(const struct oplog *log, uint64_t ino, uint64_t offset, size_t size)
{
	if (is_unlinked(log, ino))
		return 0;
	struct extent range = {offset, offset + size};
	const struct op *op = writable_op(log, ino), *below = op ? op_below(log, op) : NULL;
	if (op)
		range.start = extents_gap(op->extents, range).start;
	if (below)
		range.start = extents_gap(below->extents, range).start;
	return range.end - range.start;
}

static uint64_t superseded_by(const struct oplog *log, const struct op *op)
{
	const struct op *below = op ? op_below(log, op) : NULL;
	return below ? extents_hidden(below->extents, op->extents) : 0;
}

uint64_t open_write_superseded(const struct oplog *log, uint64_t ino)
{
	uint64_t bytes = superseded_by(log, oplog_deferred(log, ino));
	g_autoptr(GList) open_writes = g_hash_table_get_keys(log->open_writes);
	for (GList *each = open_writes; each; each = each->next)
		bytes += superseded_by(log, each->data);
	return bytes;
}

static int place_data(struct oplog *log, const struct op *op, struct extent first)
{
	g_autofree char *name = NULL;
	if (!op->to.folder)
		mirror_last_entry(log->db, op->ino, &name);
	const char *hint = op->to.folder ? op->to.name : name;
	return extents_create(op->extents, journal_segments(log->journal), hint ? hint : "", first);
}

/* An edit made offline may end as a conflict copy, which is whole only if the rest of the file is here. */
static void fetch_base(struct oplog *log, const struct op *op)
{
	uint64_t keep = op->extents->keep;
	if (keep && op->state != OP_UNLOGGED && !link_is_up(log->parts.link) &&
	    MIN(keep, holes_data_size(log->db, op->ino, keep)) <= cache_room(log->parts.cache) / 4)
		content_fetch_file(log->parts.content, op->ino, NULL, NULL);
}

/* Whether to merge now. Until then overwritten bytes take room twice, and a big merge stalls the mount. */
static bool needs_merging(const struct oplog *log, const struct op *op)
{
	const struct op *target = target_of(log, op);
	return target && merge_copies(target, op) &&
	       (fills_piece(log, op) || log->bytes > cache_room(log->parts.cache));
}

int open_write_add(struct oplog *log, uint64_t ino, uint64_t offset, const void *data, size_t size)
{
	int error = desktop_allows_size(log, ino, offset + size);
	if (error)
		return error;
	if (!cache_make_disk_room(log->parts.cache, size))
		return -ENOSPC;
	struct op *op = start_open_write(log, ino, offset);
	if (!op)
		return -ESTALE;
	uint64_t bytes = op->extents->bytes;
	struct extent range = {offset, offset + size};
	if (!extents_path(op->extents))
		fetch_base(log, op);
	copies_forget(op, range);
	error = extents_path(op->extents) ? 0 : place_data(log, op, range);
	if (!error)
		error = extents_write(op->extents, offset, data, size);
	oplog_account(log, op, op->extents->bytes - bytes);
	if (!error)
		open_write_confirm(log, ino);
	if (op->open_since && (is_full(log, op) || needs_merging(log, op)))
		save_open_write(log, op);
	return error;
}

int open_write_truncate(struct oplog *log, uint64_t ino, uint64_t size)
{
	int error = desktop_allows_size(log, ino, size);
	if (error)
		return error;
	struct op *op = start_open_write(log, ino, size);
	if (!op)
		return -ESTALE;
	uint64_t bytes = op->extents->bytes;
	extents_truncate(op->extents, size);
	oplog_account(log, op, op->extents->bytes - bytes);
	if (!size && !op->row)
		journal_retire(log->journal, op->extents);
	return 0;
}

int open_write_zero(struct oplog *log, uint64_t ino, struct extent range)
{
	struct op *op = start_open_write(log, ino, range.start);
	if (!op)
		return -ESTALE;
	uint64_t bytes = op->extents->bytes;
	if (!extents_path(op->extents) && !op->extents->zero_bytes)
		fetch_base(log, op);
	extents_zero(op->extents, range);
	copies_forget(op, range);
	oplog_account(log, op, op->extents->bytes - bytes);
	if (op->extents->bytes < bytes)
		extents_free_space(op->extents, range);
	return 0;
}

int open_write_empty(struct oplog *log, uint64_t ino, int64_t *token)
{
	struct attr attr;
	struct op *op = oplog_deferred(log, ino);
	if (!op && !is_unlinked(log, ino) && view_attr(log, ino, &attr) && attr.size) {
		open_write_save(log, ino);
		op = append_store(log, ino, OP_UNLOGGED);
	}
	if (op) {
		op->deferred = true;
		*token = op->seq;
	}
	return open_write_truncate(log, ino, 0);
}

void open_write_close(struct oplog *log, uint64_t ino, int64_t token)
{
	const struct op *op = oplog_deferred(log, ino);
	if (op && op->seq == token)
		open_write_confirm(log, ino);
}
