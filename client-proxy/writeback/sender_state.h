/* What sender.c, which sends ops, shares with answers.c, which takes the pump's answers to them. */
#pragma once

#include "client-proxy/writeback/comparisons.h"
#include "client-proxy/writeback/internal.h"
#include "client-proxy/writeback/sender.h"
#include "client-proxy/writeback/upload.h"
#include "common/base/observers.h"

struct sender {
	struct oplog *log;
	struct link *link;
	struct lister *lister;
	struct settings *settings;
	struct comparisons *comparisons;
	struct op_upload upload;
	uint64_t sent_before; /* bytes of data, on earlier connections */
	struct bases *bases;
	struct deltas *deltas;
	GHashTable *maybe_sent; /* the ops that may have reached the pump, by id */
	unsigned in_flight;	/* sent, and neither applied nor failed */
	size_t xattr_bytes;	/* sent in changes since none was last in flight */
	bool draining;		/* one has failed: nothing more goes until all are answered */
	bool restart;		/* the pump skips changes until it is told otherwise */
	bool unresolved;	/* a conflict was passed over, to wait for listings or comparisons */
	bool awaits_listings;	/* a change was stale, and the mirror does not show why yet */
	bool passed_blocked;
	uint64_t resumable; /* the id of an op whose data the pump holds in part */
	uint64_t resumable_bytes;
	int64_t backlog_mark, retry_delay;
	GByteArray *durable;	 /* ids of durable ops, until the next journal sync starts */
	GByteArray *forgettable; /* the same during that sync; the pump may forget them after it */
	struct observers watchers;
	struct timer work, retry, stall;
};

/* Has the sender look for work soon. */
void sender_wake(void *context);

/* The same, after an answer that shows that the pump is not stuck. */
void sender_note_answer(void *context);

void sender_set_maybe_sent(struct sender *sender, struct op *op, bool maybe_sent);

/* Keeps the op, to be tried again later. `error` is a positive errno. */
void sender_refuse(struct sender *sender, struct op *op, int error);

/* Registers the handlers in answers.c with the link, the lister and the journal. */
void answers_listen(struct sender *sender);
