/*
 * Keeps a file readable when it is removed or replaced while a program here has it open, as POSIX requires.
 *
 * Its content may exist only on the desktop, so the pump holds the file until we send MSG_RELEASE. An op that
 * unlinks an open file carries CHANGE_HOLD. The desktop gives no such warning, so MSG_HOLD asks for each file
 * that stays open for reading, and again when its version changes. Nothing waits for an answer.
 */
#pragma once

#include "client-proxy/writeback/oplog.h"

struct holds {
	GHashTable *due; /* the inos that MSG_HOLD is to be sent for */
	struct timer send;
	unsigned count; /* of the inodes that have `held` set */
};

/* Set up and clear log->holds. */
void holds_start(struct oplog *log);
void holds_stop(struct oplog *log);

/* Call when a file of `size` bytes has been opened for reading. */
void holds_note_open(struct oplog *log, struct inode *inode, uint64_t size);

/* Sets or clears CHANGE_HOLD on an op that is about to be sent. */
void holds_mark(const struct oplog *log, struct op *op);

/*
 * Call when the op has been applied, while the mirror still has the file. Records the hold, or releases it if
 * the file has been closed meanwhile.
 */
void holds_note_applied(struct oplog *log, const struct op *op);

/* Call when the last handle on a file is closed. Releases the hold, if there is one. */
void holds_release(struct oplog *log, struct inode *inode);

/* Appends the ids of all files that the pump may be holding, so that they outlast a reconnect. */
void holds_put(const struct oplog *log, GByteArray *hello);
