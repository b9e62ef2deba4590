/*
 * Remembers which ranges of an op's data were copied from other files of the mount, so that the upload can
 * tell the pump to take them from there. These are only hints: the op has all its bytes, the pump checks a
 * digest, and nothing here is stored in the journal.
 */
#pragma once

#include "client-proxy/writeback/extents.h"
#include "client-proxy/writeback/oplog.h"

struct copied_range {
	struct extent range; /* in the op's file */
	uint64_t source, source_offset;
	int64_t source_mtime; /* at the time of the copy */
};

/* Call when the range has just been written to `ino`. */
void copies_note(struct oplog *log, uint64_t ino, const struct copied_range *copy);

/* Call when `range` of the op is overwritten. */
void copies_forget(struct op *op, struct extent range);

/* Call when `store` is merged into `target`. */
void copies_merge(struct op *target, const struct op *store);

/* The first copied range that ends after `offset`, or NULL. */
const struct copied_range *copies_next(const struct op *op, uint64_t offset);
