/* One change in the log. It names files by ino; paths and versions are worked out when it is sent. */
#pragma once

#include "client-proxy/writeback/extents.h"
#include "client-proxy/writeback/oplog.h"

enum op_state {
	OP_WAITING,
	OP_SENT,
	OP_REFUSED,  /* kept, and tried again later */
	OP_APPLIED,  /* the mirror shows it; kept until it is durable on the desktop */
	OP_UNLOGGED, /* shown, but not in the log: its file has no name any more, or it is `deferred` */
};

/* The queues that an op stands in, each in the order of `seq`. */
enum op_link { IN_LOG, IN_SUBJECT, IN_VICTIM, IN_FROM, IN_TO, IN_FROM_FOLDER, IN_TO_FOLDER, OP_LINKS };

struct op {
	int64_t seq;
	uint64_t id;	     /* the pump's name for it; new whenever it is saved */
	uint8_t kind, flags; /* enum change_kind, and CHANGE_ flags */
	uint64_t ino, victim;
	struct dir_entry from, to; /* the name that it removes, and the one that it adds */
	uint32_t mode;		   /* always has the subject's type */
	int64_t atime, mtime;	   /* as the flags say */
	int64_t ctime, name_time;  /* when it last changed the subject, and the folders */
	char *target;		   /* as in struct change */
	struct extents *extents;   /* of a STORE, and of a regular file's CREATE */

	/* The rest is not stored. */
	enum op_state state;
	bool maybe_sent;	 /* it may have reached the pump, so it must stay as it is */
	bool interrupted;	 /* see MSG_INTERRUPTED */
	uint64_t version;	 /* of the subject, as applying it left that */
	int error, failures;	 /* why it was refused; how often it has come back untried or stale */
	int rewrites;		 /* how often one pass of resolve_log has rewritten it */
	int64_t open_since;	 /* since when it has had changes that are not saved, or 0 */
	int64_t written;	 /* when the last of those was made */
	uint64_t saved_end;	 /* of a draft: its saved form needs the data file's bytes up to here */
	bool deferred;		 /* a ghost that joins the log later: see open_write_empty */
	int64_t row, generation; /* in the journal */
	GList links[OP_LINKS];
};

/* Stamped with the present time. `mode` may be the type alone. */
struct op *op_new(enum change_kind kind, uint64_t ino, uint32_t mode);
void op_free(struct op *op);

/* The node that loses a name by it, or 0. */
uint64_t op_unlinked_ino(const struct op *op);

/* The op before or after this one in a queue, or NULL. */
struct op *op_before(const struct op *op, enum op_link link);
struct op *op_after(const struct op *op, enum op_link link);
