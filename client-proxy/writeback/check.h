/* Whether an op can be applied to what the desktop will have by its turn, and the change that does it. */
#pragma once

#include "client-proxy/writeback/oplog.h"

enum op_verdict {
	VERDICT_READY,
	VERDICT_BLOCKED, /* it rests on an op that has not been sent, or its volume is not present */
	VERDICT_SOON,	 /* it needs the result of one that has */
	/* From here on the desktop has changed, and the op is in conflict with that. */
	VERDICT_SUBJECT_LOST,
	VERDICT_SUBJECT_MOVED,
	VERDICT_FOLDER_LOST,
	VERDICT_OTHER_OCCUPANT, /* `to` does not lead to the victim */
	VERDICT_NOT_EMPTY,
	VERDICT_INSIDE_ITSELF,
};

/* The volume that the op waits for, or NULL. */
const struct volume *check_absent_volume(const struct oplog *log, const struct op *op);

/* Another spelling that keeps the op from its new name, to be freed; or NULL. */
char *check_case_variant(const struct oplog *log, const struct op *op);

enum op_verdict check_op(const struct oplog *log, const struct op *op);

/* Appends the change for an op that is ready. Returns 0, or -ENAMETOOLONG. */
int check_put_change(const struct oplog *log, const struct op *op, uint8_t flags, GByteArray *out);
