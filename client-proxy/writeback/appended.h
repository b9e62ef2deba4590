/*
 * The conflict copy of a file that was only appended to, when its base is gone. It holds just the added
 * bytes. It is a new node, because programs that have the file open go on writing at the old offsets.
 */
#pragma once

#include "client-proxy/writeback/oplog.h"

/* Whether the file's logged writes only add bytes at the end of its base, and add some. */
bool appended_only(const struct oplog *log, uint64_t ino);

/*
 * Returns the copy that took the earlier appends to the file, or else one that has just taken appends to
 * another file of its name; or 0 if there is none any more.
 */
uint64_t appended_copy_of(const struct oplog *log, uint64_t ino);

/*
 * Adds the appended bytes of `ino` to the end of `into`, a detached CREATE or STORE for the copy. Returns 0
 * or a negative errno.
 */
int appended_read(struct oplog *log, uint64_t ino, struct op *into);

/* Call once the op for `copy` is saved. Drops the writes to `ino`, which keeps its size. */
void appended_drop(struct oplog *log, uint64_t ino, uint64_t copy);
