/* The inside of the log, which only the files of this folder see: its queues, and the ways to change them. */
#pragma once

#include "client-proxy/writeback/journal.h"
#include "client-proxy/writeback/saves.h"

/* A name that ops touch. The last of them says where it leads. */
struct name_ops {
	struct dir_entry entry;
	GQueue ops;
	GList in_folder;
};

/* A node that ops touch. */
struct node_ops {
	uint64_t ino;
	GQueue ops;	 /* with it as subject or victim */
	GQueue unlogged; /* see OP_UNLOGGED */
	GQueue inside;	 /* a folder: those that add or remove a name in it */
	GQueue names;
	int subfolders; /* how many more it has than the mirror says */
};

struct oplog {
	struct oplog_parts parts;
	struct db *db;
	struct journal *journal;
	GQueue ops, applied;
	GHashTable *nodes, *names;
	GHashTable *open_writes; /* the ops that have `drafted` set */
	struct timer open_write_timer;
	int64_t last_seq;
	int64_t frozen_seq; /* ops up to this `seq` are wanted on the desktop as they are */
	struct op *cursor;  /* the sender has passed over all before it */
	uint64_t bytes;	    /* of data in `ops` and `applied` */
	struct saves saves;
	struct oplog_observer observer;
	task_fn changed; /* wakes the sender */
	void *sender;
};

/* NULL if no op touches it. */
struct node_ops *oplog_node_ops(const struct oplog *log, uint64_t ino);
struct name_ops *oplog_name_ops(const struct oplog *log, uint64_t folder, const char *name);

/* Whether the op may still be merged, moved or cancelled. */
bool oplog_is_mutable(const struct oplog *log, const struct op *op);

/* An op's ino, victim, spots, kind, seq and layer may change only while it is detached. */
void oplog_attach(struct oplog *log, struct op *op);
void oplog_detach(struct oplog *log, struct op *op);

/* These attach a detached op: at the end, or just before `next`. */
void oplog_append(struct oplog *log, struct op *op);
void oplog_insert(struct oplog *log, struct op *op, struct op *next);

/* Writes an attached op to the journal as it now stands, which ends a draft. */
void oplog_save(struct oplog *log, struct op *op);

/* Forgets an attached op and its data. */
void oplog_drop(struct oplog *log, struct op *op);

/* Takes an attached op out of the log, but keeps it in the view until oplog_drop_unlogged. */
void oplog_make_unlogged(struct oplog *log, struct op *op);

/* Accounts for data that an attached op has gained, or lost if `bytes` is negative. */
void oplog_account(struct oplog *log, const struct op *op, int64_t bytes);

/* A `seq` that lies after every op so far, and before any that is appended later. */
int64_t oplog_mark(const struct oplog *log);

/* Has the sender look at every op again. */
void oplog_rewind(struct oplog *log);

/* Tells the observer that all which the op touches may look different. */
void oplog_announce(const struct oplog *log, const struct op *op);
