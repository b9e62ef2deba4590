/*
 * Rewrites the ops that are in conflict with what the desktop has become, so that both sides' work
 * survives. The desktop's file keeps its name, the laptop's lands beside it, and an edit beats a delete.
 */
#pragma once

#include "client-proxy/writeback/oplog.h"

/* Only while no op is exposed and every listing is confirmed. An op that it cannot mend is refused. */
void resolve_log(struct oplog *log);

/* Gives an op a conflict copy's name in place of `to`, which is taken. Later ops on that name follow it. */
void resolve_use_copy_name(struct oplog *log, struct op *op);
