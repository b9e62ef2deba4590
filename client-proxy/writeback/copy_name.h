/* Rewrites ops so that the laptop's file becomes a conflict copy, and records the conflict. */
#pragma once

#include "client-proxy/writeback/conflicts.h"

/* Gives the op's subject a conflict copy's name, and redirects the later ops that meant that file. */
void copy_name_use(struct oplog *log, struct op *op, enum conflict_kind kind, enum copy_gaps gaps);

/* Puts "-partial" in every new name of a file that lacks some of its content. */
void copy_name_mark_partial(struct oplog *log, uint64_t ino, enum copy_gaps gaps);
