#include "client-proxy/writeback/oplog.h"

#include <sodium.h>
#include <string.h>

#include "client-proxy/writeback/internal.h"

enum { SEQ_STEP = 1024 }; /* leaves room for ops that are inserted */

struct dir_entry dir_entry_copy(uint64_t folder, const char *name)
{
	return (struct dir_entry){folder, folder ? g_strdup(name) : NULL};
}

void dir_entry_set(struct dir_entry *entry, uint64_t folder, const char *name)
{
	char *old = entry->name;
	*entry = dir_entry_copy(folder, name);
	g_free(old);
}

bool dir_entry_equal(const struct dir_entry *a, const struct dir_entry *b)
{
	return a->folder && a->folder == b->folder && !strcmp(a->name, b->name);
}

static unsigned dir_entry_hash(const void *key)
{
	const struct dir_entry *entry = key;
	return g_str_hash(entry->name) + entry->folder * 2654435761U;
}

static int dir_entry_equal_key(const void *a, const void *b)
{
	return dir_entry_equal(a, b);
}

struct node_ops *oplog_node_ops(const struct oplog *log, uint64_t ino)
{
	return g_hash_table_lookup(log->nodes, &ino);
}

struct name_ops *oplog_name_ops(const struct oplog *log, uint64_t folder, const char *name)
{
	return g_hash_table_lookup(log->names, &(struct dir_entry){folder, (char *)name});
}

static struct node_ops *use_node_ops(struct oplog *log, uint64_t ino)
{
	struct node_ops *node_ops = oplog_node_ops(log, ino);
	if (!node_ops) {
		node_ops = g_new0(struct node_ops, 1);
		node_ops->ino = ino;
		g_hash_table_add(log->nodes, node_ops);
		cache_protect(log->parts.cache, ino, CACHE_PROTECT_BASE, true);
	}
	return node_ops;
}

static void tidy_node_ops(struct oplog *log, struct node_ops *node_ops)
{
	if (node_ops->ops.head || node_ops->unlogged.head || node_ops->inside.head || node_ops->names.head)
		return;
	cache_protect(log->parts.cache, node_ops->ino, CACHE_PROTECT_BASE, false);
	g_hash_table_remove(log->nodes, node_ops);
}

static int64_t seq_of(const GList *link)
{
	return ((const struct op *)link->data)->seq;
}

/* Inserts in order of `seq`, searching from the end that is nearer. */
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

/* By how much the op changes the number of subfolders in the folder of `to`, or else of `from`. */
static int subfolder_change(const struct op *op, bool adds)
{
	if (!S_ISDIR(op->mode) || op->flags & OP_VICTIM_IS_FOLDER)
		return 0;
	return adds ? !op->victim || op->kind == CHANGE_EXCHANGE : -1;
}

static void attach_dir_entry(struct oplog *log, struct op *op, const struct dir_entry *entry, bool adds)
{
	if (!entry->folder)
		return;
	struct node_ops *folder = use_node_ops(log, entry->folder);
	struct name_ops *name_ops = oplog_name_ops(log, entry->folder, entry->name);
	if (!name_ops) {
		name_ops = g_new(struct name_ops, 1);
		*name_ops = (struct name_ops){dir_entry_copy(entry->folder, entry->name),
					      .in_folder.data = name_ops};
		g_hash_table_add(log->names, name_ops);
		g_queue_push_tail_link(&folder->names, &name_ops->in_folder);
	}
	enqueue(&name_ops->ops, &op->links[adds ? IN_TO : IN_FROM]);
	enqueue(&folder->inside, &op->links[adds ? IN_TO_FOLDER : IN_FROM_FOLDER]);
	folder->subfolders += subfolder_change(op, adds);
}

static void detach_dir_entry(struct oplog *log, struct op *op, const struct dir_entry *entry, bool adds)
{
	if (!entry->folder)
		return;
	struct node_ops *folder = oplog_node_ops(log, entry->folder);
	struct name_ops *name_ops = oplog_name_ops(log, entry->folder, entry->name);
	g_queue_unlink(&name_ops->ops, &op->links[adds ? IN_TO : IN_FROM]);
	g_queue_unlink(&folder->inside, &op->links[adds ? IN_TO_FOLDER : IN_FROM_FOLDER]);
	folder->subfolders -= subfolder_change(op, adds);
	if (!name_ops->ops.head) {
		g_queue_unlink(&folder->names, &name_ops->in_folder);
		g_hash_table_remove(log->names, name_ops);
		g_free(name_ops->entry.name);
		g_free(name_ops);
	}
	tidy_node_ops(log, folder);
}

void oplog_account(struct oplog *log, const struct op *op, int64_t bytes)
{
	if (op->state == OP_UNLOGGED || !bytes)
		return;
	log->bytes += bytes;
	cache_reserve(log->parts.cache, log->bytes);
}

void oplog_rewind(struct oplog *log)
{
	log->cursor = g_queue_peek_head(&log->ops);
	log->changed(log->sender);
}

void oplog_attach(struct oplog *log, struct op *op)
{
	if (op->state == OP_UNLOGGED) {
		enqueue(&use_node_ops(log, op->ino)->unlogged, &op->links[IN_SUBJECT]);
		return;
	}
	log->last_seq = MAX(log->last_seq, op->seq);
	enqueue(op->state == OP_APPLIED ? &log->applied : &log->ops, &op->links[IN_LOG]);
	if (op->state != OP_APPLIED) {
		enqueue(&use_node_ops(log, op->ino)->ops, &op->links[IN_SUBJECT]);
		if (op->victim)
			enqueue(&use_node_ops(log, op->victim)->ops, &op->links[IN_VICTIM]);
		attach_dir_entry(log, op, &op->from, false);
		attach_dir_entry(log, op, &op->to, true);
		if (!log->cursor || op->seq < log->cursor->seq)
			log->cursor = op;
	}
	oplog_account(log, op, op->extents ? op->extents->bytes : 0);
}

static void leave_node_ops(struct oplog *log, uint64_t ino, struct op *op, enum op_link link)
{
	struct node_ops *node_ops = oplog_node_ops(log, ino);
	g_queue_unlink(op->state == OP_UNLOGGED ? &node_ops->unlogged : &node_ops->ops, &op->links[link]);
	tidy_node_ops(log, node_ops);
}

void oplog_detach(struct oplog *log, struct op *op)
{
	oplog_account(log, op, op->extents ? -(int64_t)op->extents->bytes : 0);
	if (op->state == OP_APPLIED) {
		g_queue_unlink(&log->applied, &op->links[IN_LOG]);
		return;
	}
	leave_node_ops(log, op->ino, op, IN_SUBJECT);
	if (op->state == OP_UNLOGGED)
		return;
	if (op->victim)
		leave_node_ops(log, op->victim, op, IN_VICTIM);
	detach_dir_entry(log, op, &op->from, false);
	detach_dir_entry(log, op, &op->to, true);
	/* Ops that the sender passed over may have been waiting for this one. */
	if (op == log->cursor || (op->state != OP_SENT && (!log->cursor || op->seq < log->cursor->seq)))
		log->cursor = op_after(op, IN_LOG);
	g_queue_unlink(&log->ops, &op->links[IN_LOG]);
}

int64_t oplog_mark(const struct oplog *log)
{
	return (log->last_seq / SEQ_STEP + 1) * SEQ_STEP - 1;
}

void oplog_append(struct oplog *log, struct op *op)
{
	op->seq = log->last_seq = oplog_mark(log) + 1;
	oplog_attach(log, op);
}

void oplog_insert(struct oplog *log, struct op *op, struct op *next)
{
	op->seq = next->seq;
	for (int64_t taken = op->seq; next && next->seq <= taken; next = op_after(next, IN_LOG)) {
		next->seq = ++taken;
		log->last_seq = MAX(log->last_seq, taken);
		journal_write(log->journal, next);
	}
	oplog_attach(log, op);
}

static void end_open_write(struct oplog *log, struct op *op)
{
	op->open_since = 0;
	g_hash_table_remove(log->open_writes, op);
	if (op->extents)
		extents_close(op->extents);
}

void oplog_save(struct oplog *log, struct op *op)
{
	if (op->state == OP_UNLOGGED)
		return;
	end_open_write(log, op);
	randombytes_buf(&op->id, sizeof op->id);
	op->id |= 1;
	op->state = OP_WAITING;
	journal_write(log->journal, op);
	if (!log->cursor || op->seq < log->cursor->seq)
		log->cursor = op;
	log->changed(log->sender);
}

/* No op will have a doubted file compared once it is no longer a base, so its cached data is not trusted. */
static void end_needless_doubt(struct oplog *log, uint64_t ino)
{
	struct mirror *mirror = log->parts.mirror;
	if (!mirror_is_doubted(mirror, ino) || mirror_is_base(mirror, ino))
		return;
	mirror_end_doubt(mirror, ino);
	mirror_outdate_content(mirror, ino);
}

void oplog_drop(struct oplog *log, struct op *op)
{
	oplog_detach(log, op);
	end_open_write(log, op);
	if (op->row)
		journal_erase(log->journal, op);
	if (op->extents)
		journal_retire(log->journal, op->extents);
	end_needless_doubt(log, op->ino);
	end_needless_doubt(log, op->victim);
	locked_changes_note_drop(log, op->ino);
	locked_changes_note_drop(log, op->victim);
	op_free(op);
	log->changed(log->sender);
}

void oplog_make_unlogged(struct oplog *log, struct op *op)
{
	oplog_detach(log, op);
	end_open_write(log, op);
	journal_erase(log->journal, op);
	op->state = OP_UNLOGGED;
	oplog_attach(log, op);
	log->changed(log->sender);
}

struct op *oplog_deferred(const struct oplog *log, uint64_t ino)
{
	const struct node_ops *node_ops = oplog_node_ops(log, ino);
	struct op *op = node_ops && node_ops->unlogged.tail ? node_ops->unlogged.tail->data : NULL;
	return op && op->deferred ? op : NULL;
}

void oplog_drop_unlogged(struct oplog *log, uint64_t ino)
{
	for (struct node_ops *node_ops; (node_ops = oplog_node_ops(log, ino)) && node_ops->unlogged.head;)
		oplog_drop(log, node_ops->unlogged.head->data);
}

void oplog_note_name(struct oplog *log, uint64_t ino)
{
	struct inode *inode = inodes_find(log->parts.inodes, ino);
	if (!inode || !inode->unlinked)
		return;
	inode->unlinked = false;
	oplog_drop_unlogged(log, ino);
	log->observer.node(log->observer.context, ino, true);
}

bool oplog_is_mutable(const struct oplog *log, const struct op *op)
{
	bool keeps_place = op->seq <= log->frozen_seq || locked_changes_pin(log, op);
	return !op->maybe_sent && (!keeps_place || op->open_since);
}

void oplog_announce(const struct oplog *log, const struct op *op)
{
	const struct oplog_observer *observer = &log->observer;
	observer->node(observer->context, op->ino, true);
	if (op->victim)
		observer->node(observer->context, op->victim, true);
	if (op->from.folder)
		observer->name(observer->context, op->from.folder, op->from.name);
	if (op->to.folder)
		observer->name(observer->context, op->to.folder, op->to.name);
}

/* This and `needs` answer the mirror's questions: see struct mirror_hooks. */
static bool is_base(void *context, uint64_t ino)
{
	const struct node_ops *node_ops = oplog_node_ops(context, ino);
	if (!node_ops)
		return false;
	QUEUE_EACH(each, &node_ops->ops) {
		const struct op *op = each->data;
		if (op->extents || op_unlinked_ino(op) == ino)
			return true;
	}
	return node_ops->unlogged.head;
}

static bool needs(void *context, uint64_t ino)
{
	const struct oplog *log = context;
	return oplog_node_ops(log, ino) || inodes_is_known(log->parts.inodes, ino);
}

static void take_stored(void *context, struct op *op)
{
	oplog_attach(context, op);
}

struct oplog *oplog_new(const struct oplog_parts *parts)
{
	struct oplog *log = g_new(struct oplog, 1);
	*log = (struct oplog){
		.parts = *parts,
		.db = parts->state->db,
		.nodes = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL),
		.names = g_hash_table_new(dir_entry_hash, dir_entry_equal_key),
		.open_writes = g_hash_table_new(NULL, NULL),
	};
	log->journal = journal_new(parts->loop, parts->state, take_stored, log);
	mirror_set_hooks(parts->mirror, &(struct mirror_hooks){is_base, needs, log});
	holds_start(log);
	locked_changes_start(log);
	return log;
}

void oplog_set_observer(struct oplog *log, const struct oplog_observer *observer)
{
	log->observer = *observer;
}

void oplog_sync(struct oplog *log, synced_fn done, void *context)
{
	journal_sync(log->journal, done, context);
}

bool oplog_is_syncing(const struct oplog *log)
{
	return journal_is_syncing(log->journal);
}

static void free_ops(struct oplog *log, GQueue *queue)
{
	for (unsigned count = queue->length; count--;) {
		struct op *op = queue->head->data;
		oplog_detach(log, op);
		op_free(op);
	}
}

void oplog_free(struct oplog *log)
{
	holds_stop(log);
	locked_changes_stop(log);
	timer_stop(&log->open_write_timer);
	free_ops(log, &log->ops);
	free_ops(log, &log->applied);
	g_autoptr(GList) nodes = g_hash_table_get_keys(log->nodes);
	for (GList *each = nodes; each; each = each->next)
		free_ops(log, &((struct node_ops *)each->data)->unlogged);
	journal_free(log->journal);
	g_hash_table_unref(log->nodes);
	g_hash_table_unref(log->names);
	g_hash_table_unref(log->open_writes);
	g_free(log);
}
