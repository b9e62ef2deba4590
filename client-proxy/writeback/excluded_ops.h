/*
 * Recognises ops that were logged before the pump began to exclude their files. Those files leave the mirror,
 * but the desktop has not removed them. So the ops are refused and kept as they are, and not taken for
 * conflicts. They apply if the exclusion is lifted.
 */
#pragma once

#include "client-proxy/writeback/oplog.h"

bool op_is_excluded(const struct oplog *log, const struct op *op);
