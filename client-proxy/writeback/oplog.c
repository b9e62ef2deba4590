#include "client-proxy/writeback/oplog.h"

#include <sodium.h>

enum { SEQ_STEP = 1024 }; /* leaves room for ops that are inserted */

static unsigned spot_hash(const void *key)
{
	const struct spot *spot = key;
	return g_str_hash(spot->name) + spot->folder * 2654435761U;
}

static int spot_equal_key(const void *a, const void *b)
{
	return spot_equal(a, b);
}

struct party *log_party(const struct log *log, uint64_t ino)
{
	return g_hash_table_lookup(log->parties, &ino);
}

struct slot *log_slot(const struct log *log, uint64_t folder, const char *name)
{
	return g_hash_table_lookup(log->slots, &(struct spot){folder, (char *)name});
}

static struct party *use_party(struct log *log, uint64_t ino)
{
	struct party *party = log_party(log, ino);
	if (!party) {
		party = g_new0(struct party, 1);
		party->ino = ino;
		g_hash_table_add(log->parties, party);
		cache_shield(log->parts.cache, ino, SHIELD_BASE, true);
	}
	return party;
}

static void tidy_party(struct log *log, struct party *party)
{
	if (party->ops.head || party->ghosts.head || party->inside.head || party->slots.head)
		return;
	cache_shield(log->parts.cache, party->ino, SHIELD_BASE, false);
	g_hash_table_remove(log->parties, party);
}

static int64_t seq_of(const GList *link)
{
	return ((const struct op *)link->data)->seq;
}

static void enqueue(GQueue *queue, GList *link)
{
	int64_t seq = seq_of(link);
	GList *before = queue->tail;
	if (before && seq - seq_of(queue->head) < seq_of(before) - seq) {
		GList *after = queue->head;
		while (seq_of(after) < seq)
			after = after->next;
		before = after->prev;
	}
	while (before && seq_of(before) > seq)
		before = before->prev;
	g_queue_insert_after_link(queue, before, link);
}

static void attach_spot(struct log *log, struct op *op, const struct spot *spot, bool adds)
{
	if (!spot->folder)
		return;
	struct party *folder = use_party(log, spot->folder);
	struct slot *slot = log_slot(log, spot->folder, spot->name);
	if (!slot) {
		slot = g_new(struct slot, 1);
		*slot = (struct slot){spot_copy(spot->folder, spot->name), .in_folder.data = slot};
		g_hash_table_add(log->slots, slot);
		g_queue_push_tail_link(&folder->slots, &slot->in_folder);
	}
	enqueue(&slot->ops, &op->links[adds ? IN_TO : IN_FROM]);
	enqueue(&folder->inside, &op->links[adds ? IN_TO_FOLDER : IN_FROM_FOLDER]);
	if (S_ISDIR(op->mode))
		folder->subfolders += adds ? !op->victim : -1;
}

static void detach_spot(struct log *log, struct op *op, const struct spot *spot, bool adds)
{
	if (!spot->folder)
		return;
	struct party *folder = log_party(log, spot->folder);
	struct slot *slot = log_slot(log, spot->folder, spot->name);
	g_queue_unlink(&slot->ops, &op->links[adds ? IN_TO : IN_FROM]);
	g_queue_unlink(&folder->inside, &op->links[adds ? IN_TO_FOLDER : IN_FROM_FOLDER]);
	if (S_ISDIR(op->mode))
		folder->subfolders -= adds ? !op->victim : -1;
	if (!slot->ops.head) {
		g_queue_unlink(&folder->slots, &slot->in_folder);
		g_hash_table_remove(log->slots, slot);
		g_free(slot->spot.name);
		g_free(slot);
	}
	tidy_party(log, folder);
}

void log_account(struct log *log, const struct op *op, int64_t bytes)
{
	if (op->state == OP_GHOST || !bytes)
		return;
	log->bytes += bytes;
	cache_reserve(log->parts.cache, log->bytes);
}

void log_rewind(struct log *log)
{
	log->cursor = g_queue_peek_head(&log->ops);
	log->changed(log->sender);
}

void log_attach(struct log *log, struct op *op)
{
	if (op->state == OP_GHOST) {
		enqueue(&use_party(log, op->ino)->ghosts, &op->links[IN_SUBJECT]);
		return;
	}
	log->last_seq = MAX(log->last_seq, op->seq);
	enqueue(op->state == OP_APPLIED ? &log->applied : &log->ops, &op->links[IN_LOG]);
	if (op->state != OP_APPLIED) {
		enqueue(&use_party(log, op->ino)->ops, &op->links[IN_SUBJECT]);
		if (op->victim)
			enqueue(&use_party(log, op->victim)->ops, &op->links[IN_VICTIM]);
		attach_spot(log, op, &op->from, false);
		attach_spot(log, op, &op->to, true);
		if (!log->cursor || op->seq < log->cursor->seq)
			log->cursor = op;
	}
	log_account(log, op, op->layer ? op->layer->bytes : 0);
}

static void leave_party(struct log *log, uint64_t ino, struct op *op, enum op_link link)
{
	struct party *party = log_party(log, ino);
	g_queue_unlink(op->state == OP_GHOST ? &party->ghosts : &party->ops, &op->links[link]);
	tidy_party(log, party);
}

void log_detach(struct log *log, struct op *op)
{
	log_account(log, op, op->layer ? -(int64_t)op->layer->bytes : 0);
	if (op->state == OP_APPLIED) {
		g_queue_unlink(&log->applied, &op->links[IN_LOG]);
		return;
	}
	leave_party(log, op->ino, op, IN_SUBJECT);
	if (op->state == OP_GHOST)
		return;
	if (op->victim)
		leave_party(log, op->victim, op, IN_VICTIM);
	detach_spot(log, op, &op->from, false);
	detach_spot(log, op, &op->to, true);
	/* Ops that the sender passed over may have been waiting for this one. */
	if (op == log->cursor || (op->state != OP_SENT && (!log->cursor || op->seq < log->cursor->seq)))
		log->cursor = op_after(op, IN_LOG);
	g_queue_unlink(&log->ops, &op->links[IN_LOG]);
}

int64_t log_mark(const struct log *log)
{
	return (log->last_seq / SEQ_STEP + 1) * SEQ_STEP - 1;
}

void log_append(struct log *log, struct op *op)
{
	op->seq = log->last_seq = log_mark(log) + 1;
	log_attach(log, op);
}

void log_insert(struct log *log, struct op *op, struct op *next)
{
	op->seq = next->seq;
	for (int64_t taken = op->seq; next && next->seq <= taken; next = op_after(next, IN_LOG)) {
		next->seq = ++taken;
		log->last_seq = MAX(log->last_seq, taken);
		journal_write(log->journal, next);
	}
	log_attach(log, op);
}

static void end_draft(struct log *log, struct op *op)
{
	op->drafted = 0;
	g_hash_table_remove(log->drafts, op);
	if (op->layer)
		layer_close(op->layer);
}

void log_save(struct log *log, struct op *op)
{
	if (op->state == OP_GHOST)
		return;
	end_draft(log, op);
	randombytes_buf(&op->id, sizeof op->id);
	op->id |= 1;
	op->state = OP_WAITING;
	journal_write(log->journal, op);
	if (!log->cursor || op->seq < log->cursor->seq)
		log->cursor = op;
	log->changed(log->sender);
}

void log_drop(struct log *log, struct op *op)
{
	log_detach(log, op);
	end_draft(log, op);
	if (op->row)
		journal_erase(log->journal, op);
	if (op->layer)
		journal_retire(log->journal, g_steal_pointer(&op->layer->path));
	op_free(op);
	log->changed(log->sender);
}

void log_make_ghost(struct log *log, struct op *op)
{
	log_detach(log, op);
	end_draft(log, op);
	journal_erase(log->journal, op);
	op->state = OP_GHOST;
	log_attach(log, op);
	log->changed(log->sender);
}

struct op *log_deferred(const struct log *log, uint64_t ino)
{
	const struct party *party = log_party(log, ino);
	struct op *op = party && party->ghosts.tail ? party->ghosts.tail->data : NULL;
	return op && op->deferred ? op : NULL;
}

void log_lay_ghosts(struct log *log, uint64_t ino)
{
	for (struct party *party; (party = log_party(log, ino)) && party->ghosts.head;)
		log_drop(log, party->ghosts.head->data);
}

void log_note_name(struct log *log, uint64_t ino)
{
	struct inode *inode = inodes_find(log->parts.inodes, ino);
	if (!inode || !inode->unlinked)
		return;
	inode->unlinked = false;
	log_lay_ghosts(log, ino);
	log->observer.node(log->observer.context, ino, true);
}

bool log_is_open(const struct log *log, const struct op *op)
{
	return !op->exposed && (op->seq > log->barrier || op->drafted);
}

void log_announce(const struct log *log, const struct op *op)
{
	const struct log_observer *observer = &log->observer;
	observer->node(observer->context, op->ino, true);
	if (op->victim)
		observer->node(observer->context, op->victim, true);
	if (op->from.folder)
		observer->name(observer->context, op->from.folder, op->from.name);
	if (op->to.folder)
		observer->name(observer->context, op->to.folder, op->to.name);
}

static bool rests_on(void *context, uint64_t ino)
{
	const struct party *party = log_party(context, ino);
	if (!party)
		return false;
	QUEUE_EACH(each, &party->ops) {
		const struct op *op = each->data;
		if (op->layer || op->kind == CHANGE_REMOVE || op->victim == ino)
			return true;
	}
	return party->ghosts.head;
}

static bool needs(void *context, uint64_t ino)
{
	const struct log *log = context;
	return log_party(log, ino) || inodes_is_known(log->parts.inodes, ino);
}

static void take_stored(void *context, struct op *op)
{
	log_attach(context, op);
}

struct log *log_new(const struct log_parts *parts)
{
	struct log *log = g_new(struct log, 1);
	*log = (struct log){
		.parts = *parts,
		.db = parts->state->db,
		.parties = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL),
		.slots = g_hash_table_new(spot_hash, spot_equal_key),
		.drafts = g_hash_table_new(NULL, NULL),
	};
	log->journal = journal_new(parts->loop, parts->state, take_stored, log);
	mirror_set_keeper(parts->mirror, &(struct mirror_keeper){rests_on, needs, log});
	return log;
}

static void free_ops(struct log *log, GQueue *queue)
{
	for (unsigned count = queue->length; count--;) {
		struct op *op = queue->head->data;
		log_detach(log, op);
		op_free(op);
	}
}

void log_free(struct log *log)
{
	timer_stop(&log->draft_timer);
	free_ops(log, &log->ops);
	free_ops(log, &log->applied);
	g_autoptr(GList) haunted = g_hash_table_get_keys(log->parties);
	for (GList *each = haunted; each; each = each->next)
		free_ops(log, &((struct party *)each->data)->ghosts);
	journal_free(log->journal);
	g_hash_table_unref(log->parties);
	g_hash_table_unref(log->slots);
	g_hash_table_unref(log->drafts);
	g_free(log);
}
