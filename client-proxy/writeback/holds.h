/*
 * Keeps a file readable when it is unlinked while a program here has it open, as POSIX requires.
 *
 * Its content may exist only on the desktop. So the op that unlinks it carries CHANGE_HOLD, and the pump
 * holds the file until we send MSG_RELEASE.
 */
#pragma once

#include "client-proxy/writeback/oplog.h"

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
