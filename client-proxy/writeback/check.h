/*
 * Checks an op before it is sent, and encodes it for the pump.
 *
 * The check is local. It compares the op with what the desktop will have once the ops already sent are
 * applied (VIEW_SENT), as far as the mirror knows. This is where conflicts are detected; resolve.h resolves
 * them.
 */
#pragma once

#include "client-proxy/writeback/oplog.h"

enum op_verdict {
	VERDICT_READY,
	VERDICT_BLOCKED, /* it depends on an unsent op, or its volume is absent */
	VERDICT_SOON,	 /* it needs the result of an op that is in flight */
	VERDICT_DOUBTED, /* a file's content has to be compared first: see mirror_is_doubted */
	/* The rest are conflicts: the desktop has changed in a way that the op does not expect. */
	VERDICT_SUBJECT_LOST,
	VERDICT_SUBJECT_MOVED,
	VERDICT_FOLDER_LOST,
	VERDICT_OTHER_OCCUPANT, /* `to` does not lead to the victim */
	VERDICT_NOT_EMPTY,
	VERDICT_INSIDE_ITSELF,
	VERDICT_LOCK_LOST, /* see locked_changes.h */
};

/* Returns the absent volume that the op waits for, or NULL. */
const struct volume *check_absent_volume(const struct oplog *log, const struct op *op);

/*
 * On a volume that ignores case, returns an existing name that differs from the op's new name only in case;
 * or NULL. The caller frees it.
 */
char *check_case_variant(const struct oplog *log, const struct op *op);

/* Says whether the op can be sent now, and if not, why. Changes nothing. */
enum op_verdict check_op(const struct oplog *log, const struct op *op);

/*
 * Encodes a ready op as a struct change, with `flags` added, onto `out`. Returns 0, -ENAMETOOLONG, or
 * -EOPNOTSUPP if the pump is too old for it.
 */
int check_put_change(const struct oplog *log, const struct op *op, uint8_t flags, GByteArray *out);
