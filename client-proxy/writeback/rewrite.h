/* The steps by which conflict resolution changes the log. Each saves its work and tells the observer. */
#pragma once

#include "client-proxy/writeback/oplog.h"

/* Between these two calls the op is detached, and any of its fields may be changed. */
void rewrite_begin(struct oplog *log, struct op *op);
void rewrite_end(struct oplog *log, struct op *op);

void rewrite_drop(struct oplog *log, struct op *op);

/* Takes over a detached op, and puts it just before `next`. */
void rewrite_insert(struct oplog *log, struct op *op, struct op *next);

/* Drops an op whose subject the desktop has already. Its extended attributes stay, in an op of their own. */
void rewrite_drop_all_but_xattrs(struct oplog *log, struct op *op);

/* Makes all ops that name `ino`, as subject, victim or folder, name `replacement` instead. */
void rewrite_retarget(struct oplog *log, uint64_t ino, uint64_t replacement);
