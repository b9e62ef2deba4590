/* A file that loses its last name while it is open here stays readable: the pump holds it for us. */
#pragma once

#include "client-proxy/writeback/oplog.h"

/* Sets or clears CHANGE_HOLD on an op that is about to be sent. */
void holds_mark(const struct oplog *log, struct op *op);

/* The op was applied. Call it while the mirror still has the file. */
void holds_note_applied(struct oplog *log, const struct op *op);

/* The last handle on a file was closed. */
void holds_release(struct oplog *log, struct inode *inode);

/* Appends the ids of all files that the pump may be holding, so that they outlast a reconnect. */
void holds_put(const struct oplog *log, GByteArray *hello);
