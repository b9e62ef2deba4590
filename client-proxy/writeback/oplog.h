/*
 * The changes that the mirror does not show yet, in order, and indexed by file and by name.
 *
 * The files of this folder share the struct: edit and draft add to the log, view reads through it, and
 * sender and resolve empty it.
 */
#pragma once

#include "client-proxy/cache/content.h"
#include "client-proxy/writeback/journal.h"
#include "client-proxy/writeback/saves.h"

/* A name that ops touch. The last of them says where it leads. */
struct slot {
	struct spot spot;
	GQueue ops;
	GList in_folder;
};

/* A node that ops touch. */
struct party {
	uint64_t ino;
	GQueue ops;    /* with it as subject or victim */
	GQueue ghosts; /* see OP_GHOST */
	GQueue inside; /* a folder: those that add or remove a name in it */
	GQueue slots;
	int subfolders; /* how many more it has than the mirror says */
};

/* Told when the mount's view changes in a way that the kernel did not ask for. */
struct log_observer {
	void (*name)(void *context, uint64_t folder, const char *name);
	void (*node)(void *context, uint64_t ino, bool content);
	void (*flush)(void *context, struct call *call); /* finishes `call` once the kernel has been told */
	void *context;
};

struct log_parts {
	struct loop *loop;
	const struct state *state;
	struct mirror *mirror;
	struct inodes *inodes;
	struct link *link;
	struct cache *cache;
	struct content *content;
	struct volumes *volumes;
};

struct log {
	struct log_parts parts;
	struct db *db;
	struct journal *journal;
	GQueue ops, applied;
	GHashTable *parties, *slots;
	GHashTable *drafts; /* the ops that have `drafted` set */
	struct timer draft_timer;
	int64_t last_seq;
	int64_t barrier;   /* ops up to this `seq` are wanted on the desktop as they are */
	struct op *cursor; /* the sender has passed over all before it */
	uint64_t bytes;	   /* of data in `ops` and `applied` */
	struct saves saves;
	struct log_observer observer;
	task_fn changed; /* wakes the sender */
	void *sender;
};

struct log *log_new(const struct log_parts *parts);
void log_free(struct log *log);

/* NULL if no op touches it. */
struct party *log_party(const struct log *log, uint64_t ino);
struct slot *log_slot(const struct log *log, uint64_t folder, const char *name);

/* Whether the op may still be merged, moved or cancelled. */
bool log_is_open(const struct log *log, const struct op *op);

/* An op's ino, victim, spots, kind, seq and layer may change only while it is detached. */
void log_attach(struct log *log, struct op *op);
void log_detach(struct log *log, struct op *op);

/* These attach a detached op: at the end, or just before `next`. */
void log_append(struct log *log, struct op *op);
void log_insert(struct log *log, struct op *op, struct op *next);

/* Writes an attached op to the journal as it now stands, which ends a draft. */
void log_save(struct log *log, struct op *op);

/* Forgets an attached op and its data. */
void log_drop(struct log *log, struct op *op);

/* Takes an attached op out of the log, but keeps it in the view until log_lay_ghosts. */
void log_make_ghost(struct log *log, struct op *op);
void log_lay_ghosts(struct log *log, uint64_t ino);

/* The file's deferred truncation (see draft_empty), or NULL. */
struct op *log_deferred(const struct log *log, uint64_t ino);

/* A name leads to the node. If it was taken for nameless, the desktop kept it, and it is a file again. */
void log_note_name(struct log *log, uint64_t ino);

/* Accounts for data that an attached op has gained, or lost if `bytes` is negative. */
void log_account(struct log *log, const struct op *op, int64_t bytes);

/* A `seq` that lies after every op so far, and before any that is appended later. */
int64_t log_mark(const struct log *log);

/* Has the sender look at every op again. */
void log_rewind(struct log *log);

/* Tells the observer that all which the op touches may look different. */
void log_announce(const struct log *log, const struct op *op);
