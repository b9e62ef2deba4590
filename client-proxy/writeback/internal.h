/*
 * The log's data structures and the functions that change them, private to this folder.
 *
 * An op is attached while it is linked into the log's queues; the view then shows it, and the log owns it. It
 * is saved once it is written to the journal. To change what an op is indexed by, detach it, edit it, attach
 * it and save it.
 */
#pragma once

#include "client-proxy/writeback/holds.h"
#include "client-proxy/writeback/journal.h"
#include "client-proxy/writeback/locked_changes.h"
#include "client-proxy/writeback/saves.h"

/* The ops that add or remove one name. The last of them decides which node the name leads to. */
struct name_ops {
	struct dir_entry entry;
	GQueue ops;
	GList in_folder;
};

/* The ops that concern one node. It is freed when all its queues are empty. */
struct node_ops {
	uint64_t ino;
	GQueue ops;	 /* with it as subject or victim */
	GQueue unlogged; /* see OP_UNLOGGED */
	GQueue inside;	 /* of a folder: the ops that add or remove a name in it */
	GQueue names;	 /* of a folder: a struct name_ops for each name in it that ops touch */
	int subfolders;	 /* the number of subfolders that the ops add, or remove if negative */
};

struct oplog {
	struct oplog_parts parts;
	struct db *db;
	struct journal *journal;
	GQueue ops, applied;
	GHashTable *nodes, *names;
	GHashTable *open_writes; /* the ops that have `open_since` set */
	struct timer open_write_timer;
	int64_t last_seq;
	int64_t frozen_seq; /* saved ops up to this `seq` are due to be sent, and may not be changed */
	struct op *cursor;  /* the next op for the sender to look at, or NULL */
	uint64_t bytes;	    /* of data in `ops` and `applied` */
	struct saves saves;
	struct holds holds;
	struct locked_changes locked_changes;
	struct oplog_observer observer;
	task_fn changed; /* wakes the sender */
	void *sender;
};

/* Return the ops on a node or on a name, or NULL if there are none. */
struct node_ops *oplog_node_ops(const struct oplog *log, uint64_t ino);
struct name_ops *oplog_name_ops(const struct oplog *log, uint64_t folder, const char *name);

/* Whether the op may still be merged, moved or cancelled. */
bool oplog_is_mutable(const struct oplog *log, const struct op *op);

/*
 * Link an op into the queues at its `seq`, or unlink it. Its ino, victim, from, to, kind, seq and extents may
 * change only while it is detached.
 */
void oplog_attach(struct oplog *log, struct op *op);
void oplog_detach(struct oplog *log, struct op *op);

/* These attach a detached op: at the end, or just before `next`. */
void oplog_append(struct oplog *log, struct op *op);
void oplog_insert(struct oplog *log, struct op *op, struct op *next);

/*
 * Writes an attached op to the journal under a new id, and wakes the sender. If it was an open write, that
 * ends. Does nothing for an unlogged op.
 */
void oplog_save(struct oplog *log, struct op *op);

/* Removes an attached op from the log and the journal, and frees it. Its data file is deleted later. */
void oplog_drop(struct oplog *log, struct op *op);

/* Takes an attached op out of the log, but keeps it in the view until oplog_drop_unlogged. */
void oplog_make_unlogged(struct oplog *log, struct op *op);

/* Adds `bytes`, which may be negative, to the total of unsent data when an attached op's data changes. */
void oplog_account(struct oplog *log, const struct op *op, int64_t bytes);

/* Returns a mark: a `seq` that lies after every op so far, and before any that is appended later. */
int64_t oplog_mark(const struct oplog *log);

/* Moves the cursor to the start of the log, so that the sender looks at every op again. */
void oplog_rewind(struct oplog *log);

/* Tells the observer that the op's nodes and names may have changed. */
void oplog_announce(const struct oplog *log, const struct op *op);
