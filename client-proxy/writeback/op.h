/*
 * An op: one change in the write-back log, such as a create, a rename or a write (a STORE).
 *
 * The node that it acts on is its subject, `ino`. A node that it replaces at the name `to` is its victim.
 * Both are inode numbers; their paths and versions are worked out only when the op is sent.
 *
 * The victim of an EXCHANGE is not removed, but moves to `from`. If only one of the two nodes is a folder,
 * that is the subject.
 */
#pragma once

#include "client-proxy/writeback/extents.h"
#include "client-proxy/writeback/oplog.h"

enum op_state {
	OP_WAITING,  /* not sent yet, or due to be sent again */
	OP_SENT,     /* the pump has not answered yet */
	OP_REFUSED,  /* it could not be applied; it is kept, and tried again later */
	OP_APPLIED,  /* the mirror shows it; kept until it is durable on the desktop */
	OP_UNLOGGED, /* only in the view, never saved or sent: its file is unlinked, or it is `deferred` */
};

/*
 * The queues that an op is linked into, each sorted by `seq`: the whole log, the ops on its subject and on
 * its victim, the ops on each of its two names, and the ops in the folder of each name.
 */
enum op_link { IN_LOG, IN_SUBJECT, IN_VICTIM, IN_FROM, IN_TO, IN_FROM_FOLDER, IN_TO_FOLDER, OP_LINKS };

/* Among an op's flags, but never sent: the victim of this EXCHANGE is a folder. */
enum { OP_VICTIM_IS_FOLDER = 0x8000 };

struct op {
	int64_t seq;
	uint64_t id;	/* identifies it to the pump; new whenever it is saved */
	uint8_t kind;	/* enum change_kind */
	uint16_t flags; /* CHANGE_ flags */
	uint64_t ino, victim;
	struct dir_entry from, to; /* the name that it removes, and the one that it adds */
	uint32_t mode;		   /* always includes the subject's file type */
	int64_t atime, mtime;	   /* valid if the matching CHANGE_SET_ flag is set */
	int64_t ctime, name_time;  /* when it last changed the subject, and the folders */
	char *target;		   /* as in struct change */
	struct extents *extents;   /* of a STORE, and of a regular file's CREATE */
	GBytes *xattrs;		   /* as in struct change; or NULL */

	/* The rest is not stored. */
	enum op_state state;
	bool maybe_sent;	 /* it may have reached the pump, so it must not be changed */
	bool is_plain_write;	 /* of a file that has not been synced or renamed since; see overtake.h */
	bool interrupted;	 /* see MSG_INTERRUPTED */
	uint64_t version;	 /* the subject's version after the op was applied */
	int error, failures;	 /* errno of the last refusal; count of stale or untried attempts */
	int base_failures;	 /* how often the pump could not take its data from a base */
	GArray *copies;		 /* see copies.h; or NULL */
	int rewrites;		 /* how often one pass of resolve_log has rewritten it */
	int64_t open_since;	 /* when it became an open write (open_write.h), or 0 */
	int64_t written;	 /* when the open write last changed */
	uint64_t saved_end;	 /* of an open write: its journal row needs the data file up to here */
	bool deferred;		 /* an unlogged op that joins the log later: see open_write_empty */
	int64_t row, generation; /* of its journal row; `row` is 0 if it has none */
	GList links[OP_LINKS];
};

/* Returns a detached op with all its times set to now. `mode` may be just the file type. */
struct op *op_new(enum change_kind kind, uint64_t ino, uint32_t mode);
void op_free(struct op *op);

/* Adds edits, which may be NULL, to those that the op makes to its subject's extended attributes. */
void op_add_xattrs(struct op *op, GBytes *edits);

/* Whether the desktop gives the subject the extended attributes of an old file. See saves.h. */
bool op_inherits_xattrs(const struct op *op);

/* Returns the node that the op unlinks (a REMOVE's subject, or the victim), or 0. */
uint64_t op_unlinked_ino(const struct op *op);

/* Returns the node that the op leaves at `entry`, which is one of its two names; or 0. */
uint64_t op_node_at(const struct op *op, const struct dir_entry *entry);

/* Return the previous or the next op in the queue `link`, or NULL. */
struct op *op_before(const struct op *op, enum op_link link);
struct op *op_after(const struct op *op, enum op_link link);
