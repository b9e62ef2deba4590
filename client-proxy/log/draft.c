#include "client-proxy/log/draft.h"

#include <errno.h>

#include "client-proxy/log/cancel.h"
#include "client-proxy/log/view.h"
#include "common/units.h"

#define QUIET_SPELL (2 * SECOND)
#define AGE_MOST (30 * SECOND)
#define PIECE_MOST (64 * MIB)

static void publish_due(void *context)
{
	struct log *log = context;
	g_autoptr(GList) drafts = g_hash_table_get_keys(log->drafts);
	for (GList *each = drafts; each; each = each->next) {
		struct op *op = each->data;
		if (clock_now() - op->written >= QUIET_SPELL || clock_now() - op->drafted >= AGE_MOST)
			cancel_save_merged(log, op);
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
		cancel_save_merged(log, op);
}

void draft_publish_all(struct log *log, uint64_t folder)
{
	g_autoptr(GList) drafts = g_hash_table_get_keys(log->drafts);
	for (GList *each = drafts; each; each = each->next)
		if (!folder || ((struct op *)each->data)->to.folder == folder)
			cancel_save_merged(log, each->data);
}

/* While there is a link, a long file goes in pieces: that is how one larger than the cache gets through. */
static bool is_full(const struct log *log, const struct op *op)
{
	return link_is_up(log->parts.link) &&
	       op->layer->bytes >= MIN(cache_room(log->parts.cache) / 4, PIECE_MOST);
}

static bool is_unlinked(const struct log *log, uint64_t ino)
{
	const struct inode *inode = inodes_find(log->parts.inodes, ino);
	return inode && inode->unlinked;
}

/* The op that further writes can go into, or NULL. */
static struct op *writable_op(const struct log *log, uint64_t ino)
{
	const struct party *party = log_party(log, ino);
	if (is_unlinked(log, ino)) {
		struct op *ghost = party && party->ghosts.tail ? party->ghosts.tail->data : NULL;
		return ghost && ghost->layer ? ghost : NULL;
	}
	struct op *op = cancel_open_tail(log, ino);
	return op && op->layer && (op->drafted || !is_full(log, op)) ? op : NULL;
}

static struct op *open_draft(struct log *log, uint64_t ino)
{
	struct op *op = writable_op(log, ino);
	struct attr attr;
	if (!op && view_attr(log, ino, &attr) && S_ISREG(attr.mode)) {
		op = op_new(CHANGE_STORE, ino, attr.mode);
		op->layer = layer_new(attr.size);
		op->state = is_unlinked(log, ino) ? OP_GHOST : OP_WAITING;
		log_append(log, op);
	}
	if (!op)
		return NULL;
	const struct inode *inode = inodes_find(log->parts.inodes, ino);
	op->flags |=
		CHANGE_SET_MTIME | (inode && inode->forced && op->kind == CHANGE_STORE ? CHANGE_FORCE : 0);
	op->mtime = op->ctime = clock_wall();
	draft_begin(log, op);
	return op;
}

uint64_t draft_growth(const struct log *log, uint64_t ino, uint64_t offset, size_t size)
{
	if (is_unlinked(log, ino))
		return 0;
	const struct op *op = writable_op(log, ino);
	if (!op)
		return size;
	return offset + size - layer_gap(op->layer, (struct extent){offset, offset + size}).start;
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

int draft_write(struct log *log, uint64_t ino, uint64_t offset, const void *data, size_t size)
{
	if (!cache_yield_disk(log->parts.cache, size))
		return -ENOSPC;
	struct op *op = open_draft(log, ino);
	if (!op)
		return -ESTALE;
	uint64_t bytes = op->layer->bytes;
	if (!op->layer->path)
		fetch_base(log, op);
	int error = op->layer->path ? 0 : create_file(log, op);
	if (!error)
		error = layer_write(op->layer, offset, data, size);
	log_account(log, op, op->layer->bytes - bytes);
	if (op->drafted && is_full(log, op))
		cancel_save_merged(log, op);
	return error;
}

int draft_truncate(struct log *log, uint64_t ino, uint64_t size)
{
	struct op *op = open_draft(log, ino);
	if (!op)
		return -ESTALE;
	uint64_t bytes = op->layer->bytes;
	layer_truncate(op->layer, size);
	log_account(log, op, op->layer->bytes - bytes);
	if (size || !op->layer->path)
		return 0;
	/* New content gets a new file, so that a crash before the close leaves the old content whole. */
	layer_close(op->layer);
	if (op->row && !op->old_file)
		op->old_file = g_steal_pointer(&op->layer->path);
	journal_retire(log->journal, g_steal_pointer(&op->layer->path));
	return 0;
}
