#include "client-proxy/writeback/open_write.h"

#include <errno.h>

#include "client-proxy/writeback/cancel.h"
#include "client-proxy/writeback/desktop_rules.h"
#include "client-proxy/writeback/merge.h"
#include "client-proxy/writeback/view.h"
#include "common/base/units.h"

#define QUIET_SPELL (2 * SECOND)
#define AGE_MOST (30 * SECOND)
#define PIECE_MOST (64 * MIB)

static bool fills_piece(const struct log *log, const struct op *op)
{
	return op->layer->bytes >= MIN(cache_room(log->parts.cache) / 4, PIECE_MOST);
}

/* While there is a link, a long file goes in pieces: that is how one larger than the cache gets through. */
static bool is_full(const struct log *log, const struct op *op)
{
	return link_is_up(log->parts.link) && fills_piece(log, op);
}

/* The op that a draft is merged into when it is published, or NULL. */
static struct op *target_of(const struct log *log, const struct op *op)
{
	struct op *target = merge_target(log, op);
	return target && !(is_full(log, target) && merge_copies(target, op)) ? target : NULL;
}

static void publish(struct log *log, struct op *op)
{
	struct op *target = target_of(log, op);
	if (!target)
		cancel_save_merged(log, op);
	/* New content replaces all unsent content before it. */
	while (target && merge_into(log, target, op)) {
		op = target;
		target = op->layer->keep ? NULL : target_of(log, op);
	}
}

static void publish_due(void *context)
{
	struct log *log = context;
	g_autoptr(GList) drafts = g_hash_table_get_keys(log->drafts);
	for (GList *each = drafts; each; each = each->next) {
		struct op *op = each->data;
		if (clock_now() - op->written >= QUIET_SPELL || clock_now() - op->drafted >= AGE_MOST)
			publish(log, op);
	}
	if (g_hash_table_size(log->drafts))
		timer_start(&log->draft_timer, log->parts.loop, QUIET_SPELL / 4, publish_due, log);
}

void draft_begin(struct log *log, struct op *op)
{
	op->written = clock_now();
	if (op->drafted || op->state == OP_GHOST)
		return;
	op->drafted = op->written;
	op->saved_end = op->row ? layer_span(op->layer).end : 0;
	g_hash_table_add(log->drafts, op);
	timer_within(&log->draft_timer, log->parts.loop, QUIET_SPELL / 4, publish_due, log);
}

struct op *draft_of(const struct log *log, uint64_t ino)
{
	struct op *op = cancel_open_tail(log, ino);
	return op && op->drafted ? op : NULL;
}

void draft_publish(struct log *log, uint64_t ino)
{
	struct op *op = draft_of(log, ino);
	if (op)
		publish(log, op);
}

void draft_publish_all(struct log *log, uint64_t folder)
{
	g_autoptr(GList) drafts = g_hash_table_get_keys(log->drafts);
	for (GList *each = drafts; each; each = each->next)
		if (!folder || ((struct op *)each->data)->to.folder == folder)
			publish(log, each->data);
}

static bool is_unlinked(const struct log *log, uint64_t ino)
{
	const struct inode *inode = inodes_find(log->parts.inodes, ino);
	return inode && inode->unlinked;
}

/* The file's last op if further changes can be added to it, or NULL. */
static struct op *writable_op(const struct log *log, uint64_t ino)
{
	const struct party *party = log_party(log, ino);
	if (is_unlinked(log, ino) || log_deferred(log, ino)) {
		struct op *ghost = party && party->ghosts.tail ? party->ghosts.tail->data : NULL;
		return ghost && ghost->layer ? ghost : NULL;
	}
	struct op *op = cancel_open_tail(log, ino);
	return op && op->layer && (op->drafted || !is_full(log, op)) ? op : NULL;
}

/* Whether a change from `offset` on could touch bytes that the op's saved form needs. */
static bool touches_saved(const struct op *op, uint64_t offset)
{
	return op->row && offset < (op->drafted ? op->saved_end : layer_span(op->layer).end);
}

static struct op *append_store(struct log *log, uint64_t ino, enum op_state state)
{
	struct attr attr;
	if (!view_attr(log, ino, &attr) || !S_ISREG(attr.mode))
		return NULL;
	struct op *op = op_new(CHANGE_STORE, ino, attr.mode);
	op->layer = layer_new(attr.size);
	op->state = state;
	log_append(log, op);
	if (mode_after_write(attr.mode) != attr.mode)
		log->observer.node(log->observer.context, ino, false);
	return op;
}

static void force_if_needed(const struct log *log, struct op *op)
{
	const struct inode *inode = inodes_find(log->parts.inodes, op->ino);
	if (inode && inode->forced && op->kind == CHANGE_STORE)
		op->flags |= CHANGE_FORCE;
}

/* The op that takes a change to the content from `offset` on, or NULL if the file is gone. */
static struct op *open_draft(struct log *log, uint64_t ino, uint64_t offset)
{
	struct op *op = writable_op(log, ino);
	if (op && touches_saved(op, offset)) {
		draft_publish(log, ino); /* a file has one draft at most */
		op = NULL;
	}
	if (!op && !(op = append_store(log, ino, is_unlinked(log, ino) ? OP_GHOST : OP_WAITING)))
		return NULL;
	op->flags |= CHANGE_SET_MTIME;
	force_if_needed(log, op);
	op->mtime = op->ctime = clock_wall();
	draft_begin(log, op);
	return op;
}

void draft_confirm(struct log *log, uint64_t ino)
{
	struct op *op = log_deferred(log, ino);
	if (!op)
		return;
	log_detach(log, op);
	op->deferred = false;
	op->state = OP_WAITING;
	log_append(log, op);
	force_if_needed(log, op);
	draft_begin(log, op);
}

void draft_confirm_all(struct log *log)
{
	g_autoptr(GList) inodes = inodes_in_use(log->parts.inodes);
	for (GList *each = inodes; each; each = each->next)
		draft_confirm(log, ((struct inode *)each->data)->ino);
}

/* The saved op whose room a draft or a deferred truncation takes over when it is published, or NULL. */
static const struct op *op_below(const struct log *log, const struct op *op)
{
	if (!op->deferred)
		return op->drafted ? target_of(log, op) : NULL;
	const struct op *tail = cancel_open_tail(log, op->ino);
	return tail && tail->layer ? tail : NULL;
}

uint64_t draft_growth(const struct log *log, uint64_t ino, uint64_t offset, size_t size)
{
	if (is_unlinked(log, ino))
		return 0;
	struct extent range = {offset, offset + size};
	const struct op *op = writable_op(log, ino), *below = op ? op_below(log, op) : NULL;
	if (op)
		range.start = layer_gap(op->layer, range).start;
	if (below)
		range.start = layer_gap(below->layer, range).start;
	return range.end - range.start;
}

static uint64_t superseded_by(const struct log *log, const struct op *op)
{
	const struct op *below = op ? op_below(log, op) : NULL;
	return below ? layer_hidden(below->layer, op->layer) : 0;
}

uint64_t draft_superseded(const struct log *log, uint64_t ino)
{
	uint64_t bytes = superseded_by(log, log_deferred(log, ino));
	g_autoptr(GList) drafts = g_hash_table_get_keys(log->drafts);
	for (GList *each = drafts; each; each = each->next)
		bytes += superseded_by(log, each->data);
	return bytes;
}

static int create_file(struct log *log, const struct op *op)
{
	g_autofree char *name = NULL;
	if (!op->to.folder)
		mirror_last_place(log->db, op->ino, &name);
	return layer_create(op->layer, log->parts.state->unsent,
			    op->to.folder ? op->to.name
			    : name	  ? name
					  : "");
}

/* An edit made offline may end as a conflict copy, which is whole only if the rest of the file is here. */
static void fetch_base(struct log *log, const struct op *op)
{
	uint64_t keep = op->layer->keep;
	if (keep && keep <= cache_room(log->parts.cache) / 4 && op->state != OP_GHOST &&
	    !link_is_up(log->parts.link))
		content_fill(log->parts.content, op->ino, NULL, NULL);
}

/* Until a draft is merged, what it overwrites takes room twice; and the merge holds up the mount. */
static bool needs_merging(const struct log *log, const struct op *op)
{
	const struct op *target = target_of(log, op);
	return target && merge_copies(target, op) &&
	       (fills_piece(log, op) || log->bytes > cache_room(log->parts.cache));
}

int draft_write(struct log *log, uint64_t ino, uint64_t offset, const void *data, size_t size)
{
	int error = desktop_allows_size(log, ino, offset + size);
	if (error)
		return error;
	if (!cache_yield_disk(log->parts.cache, size))
		return -ENOSPC;
	struct op *op = open_draft(log, ino, offset);
	if (!op)
		return -ESTALE;
	uint64_t bytes = op->layer->bytes;
	if (!op->layer->path)
		fetch_base(log, op);
	error = op->layer->path ? 0 : create_file(log, op);
	if (!error)
		error = layer_write(op->layer, offset, data, size);
	log_account(log, op, op->layer->bytes - bytes);
	if (!error)
		draft_confirm(log, ino);
	if (op->drafted && (is_full(log, op) || needs_merging(log, op)))
		publish(log, op);
	return error;
}

int draft_truncate(struct log *log, uint64_t ino, uint64_t size)
{
	int error = desktop_allows_size(log, ino, size);
	if (error)
		return error;
	struct op *op = open_draft(log, ino, size);
	if (!op)
		return -ESTALE;
	uint64_t bytes = op->layer->bytes;
	layer_truncate(op->layer, size);
	log_account(log, op, op->layer->bytes - bytes);
	if (!size && !op->row) {
		layer_close(op->layer);
		journal_retire(log->journal, g_steal_pointer(&op->layer->path));
	}
	return 0;
}

int draft_empty(struct log *log, uint64_t ino, int64_t *token)
{
	struct attr attr;
	struct op *op = log_deferred(log, ino);
	if (!op && !is_unlinked(log, ino) && view_attr(log, ino, &attr) && attr.size) {
		draft_publish(log, ino);
		op = append_store(log, ino, OP_GHOST);
	}
	if (op) {
		op->deferred = true;
		*token = op->seq;
	}
	return draft_truncate(log, ino, 0);
}

void draft_close(struct log *log, uint64_t ino, int64_t token)
{
	const struct op *op = log_deferred(log, ino);
	if (op && op->seq == token)
		draft_confirm(log, ino);
}
