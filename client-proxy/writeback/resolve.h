/*
 * Resolves conflicts automatically, by rewriting the ops that no longer fit the desktop's state so that both
 * sides' work survives.
 *
 * The desktop's file keeps its name, and the laptop's becomes a conflict copy beside it. If one side edited a
 * file and the other deleted it, the edit wins. conflicts.h records the outcome for the user. Content
 * decides what is a conflict: see rebase.h.
 */
#pragma once

#include "client-proxy/writeback/comparisons.h"

/*
 * Checks every waiting op and rewrites those in conflict. One that cannot be resolved becomes OP_REFUSED.
 * Call it only while no op may have been sent and every listing is confirmed. If it leaves comparisons
 * pending, call it again when they have ended.
 */
void resolve_log(struct oplog *log, struct comparisons *comparisons);
