/*
 * Removes the conflicts that are none, because the desktop's content is what the ops expect or what they
 * would produce. A `touch` or a restore from a backup makes the mirror show a new node in an old one's place.
 * If the two prove to be the same, the ops go on with the desktop's file.
 *
 * resolve_log calls these. With a pump that cannot compare content, they leave every conflict as it is.
 */
#pragma once

#include "client-proxy/writeback/comparisons.h"

/*
 * Moves ops from lost nodes to their unchanged replacements, and checks the bases that the mirror doubts.
 * What needs a comparison is left for a later call.
 */
void rebase_log(struct oplog *log, struct comparisons *comparisons);

/*
 * Call for an op whose subject is lost, or whose new name is taken. If the desktop's file `other` has the
 * bytes that the subject has here, this drops the writes and returns COMPARISON_SAME. `op` may then be freed.
 */
enum comparison_answer rebase_same_result(struct oplog *log, struct comparisons *comparisons, struct op *op,
					  uint64_t other);
