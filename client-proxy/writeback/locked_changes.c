#include "client-proxy/writeback/locked_changes.h"

#include "client-proxy/writeback/internal.h"
#include "client-proxy/writeback/view.h"

struct locked_change {
	uint64_t ino;
	bool is_lost;
};

static struct locked_change *find(const struct oplog *log, uint64_t ino)
{
	return g_hash_table_lookup(log->locked_changes.files, &ino);
}

static void insert(struct oplog *log, struct locked_change change)
{
	g_hash_table_add(log->locked_changes.files, g_memdup2(&change, sizeof change));
	g_array_append_val(log->locked_changes.to_check, change.ino);
}

static void forget_idle_copies(struct oplog *log)
{
	db_run(log->db, "DELETE FROM lost_lock_copies WHERE ino NOT IN (SELECT ino FROM locked_changes)", "");
}

static bool is_copy(const struct oplog *log, uint64_t ino, const char *name)
{
	return db_int(log->db, "SELECT count(*) FROM lost_lock_copies WHERE ino = ? AND name = ?", "is", ino,
		      name);
}

void locked_changes_start(struct oplog *log)
{
	if (db_int(log->db, "SELECT count(*) FROM lost_lock_copies", ""))
		forget_idle_copies(log);
	log->locked_changes.files = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
	log->locked_changes.to_check = g_array_new(false, false, sizeof(uint64_t));
	DB_EACH(row, log->db, "SELECT ino FROM locked_changes", "")
		insert(log, (struct locked_change){db_column_int(row, 0), true});
}

void locked_changes_stop(struct oplog *log)
{
	g_hash_table_unref(log->locked_changes.files);
	g_array_unref(log->locked_changes.to_check);
}

void locked_changes_watch(struct oplog *log, changing_fn changing, void *context)
{
	log->locked_changes.changing = changing;
	log->locked_changes.context = context;
}

void locked_changes_add(struct oplog *log, uint64_t ino)
{
	if (find(log, ino))
		return;
	insert(log, (struct locked_change){ino, false});
	db_run(log->db, "REPLACE INTO locked_changes VALUES(?)", "i", ino);
}

bool locked_changes_has(const struct oplog *log, uint64_t ino)
{
	return find(log, ino);
}

void locked_changes_lose(struct oplog *log, uint64_t ino)
{
	struct locked_change *change = find(log, ino);
	if (change)
		change->is_lost = true;
}

bool locked_changes_are_lost(const struct oplog *log, uint64_t ino)
{
	const struct locked_change *change = find(log, ino);
	return change && change->is_lost;
}

void locked_changes_note_copy(struct oplog *log, uint64_t ino, const char *name)
{
	if (locked_changes_are_lost(log, ino))
		db_run(log->db, "REPLACE INTO lost_lock_copies VALUES(?, ?)", "is", ino, name);
}

void locked_changes_count_lost_holders(struct oplog *log, int change)
{
	log->locked_changes.lost_holders += change;
	if (!log->locked_changes.lost_holders)
		forget_idle_copies(log);
}

bool locked_changes_cover(const struct oplog *log, const struct op *op)
{
	const struct locked_change *change = find(log, op->ino);
	return change && !change->is_lost;
}

bool locked_changes_pin(const struct oplog *log, const struct op *op)
{
	return (op->error || op->seq <= log->locked_changes.marked_seq) && locked_changes_cover(log, op);
}

/* The nearest one is enough, since that has waited for those before it. An open write has no place yet. */
const struct op *locked_changes_before(const struct oplog *log, const struct op *op)
{
	if (!locked_changes_cover(log, op))
		return NULL;
	do
		op = op_before(op, IN_LOG);
	while (op && (op->open_since || !locked_changes_cover(log, op)));
	return op;
}

void locked_changes_pause(struct oplog *log, bool is_paused)
{
	if (log->locked_changes.is_paused && !is_paused)
		oplog_rewind(log);
	log->locked_changes.is_paused = is_paused;
}

bool locked_changes_are_paused(const struct oplog *log)
{
	return log->locked_changes.is_paused;
}

void locked_changes_note(struct oplog *log, uint64_t ino, uint32_t mode)
{
	if (log->locked_changes.changing && ino && !S_ISDIR(mode))
		log->locked_changes.changing(log->locked_changes.context, ino);
}

void locked_changes_note_drop(struct oplog *log, uint64_t ino)
{
	if (find(log, ino))
		g_array_append_val(log->locked_changes.to_check, ino);
}

void locked_changes_tidy(struct oplog *log)
{
	GArray *inos = log->locked_changes.to_check;
	for (guint i = 0; i < inos->len; i++) {
		uint64_t ino = g_array_index(inos, uint64_t, i);
		if (oplog_node_ops(log, ino) || !g_hash_table_remove(log->locked_changes.files, &ino))
			continue;
		db_run(log->db, "DELETE FROM locked_changes WHERE ino = ?", "i", ino);
		if (!log->locked_changes.lost_holders)
			db_run(log->db, "DELETE FROM lost_lock_copies WHERE ino = ?", "i", ino);
	}
	g_array_set_size(inos, 0);
}

bool locked_changes_forbid(const struct oplog *log, const struct op *op)
{
	if (op->kind == CHANGE_EXCHANGE)
		return locked_changes_are_lost(log, op->ino) || locked_changes_are_lost(log, op->victim);
	if (!locked_changes_are_lost(log, op->ino))
		return false;
	if (op->to.folder || op->from.folder)
		return !is_copy(log, op->ino, op->to.folder ? op->to.name : op->from.name);
	struct dir_entry entry = {0};
	g_free(view_path(log, op->ino, VIEW_SENT, &entry));
	g_autofree char *name = entry.name;
	return op->kind == CHANGE_STORE && name && !is_copy(log, op->ino, name);
}
