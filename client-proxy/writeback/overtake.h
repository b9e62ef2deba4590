/*
 * Lets a small save go ahead of a large upload, unless it might depend on it.
 *
 * A program that makes one file depend on another first syncs that file, or writes it under a temporary name
 * and then renames or links it. Git and databases do. So only a large file that was written under its own
 * name, and never synced, can be overtaken. The changes that overtake it stay in order among themselves.
 */
#pragma once

#include "client-proxy/writeback/oplog.h"

/*
 * The next op to send ahead of `upload`, the op whose data is on its way; or NULL. It is ready to be sent
 * once journal_may_send allows, and too small to be sent as a delta.
 */
struct op *overtake_next(const struct oplog *log, const struct op *upload);

/* Call when a program syncs, renames or links the file. Nothing overtakes its unsent writes after that. */
void overtake_forbid(const struct oplog *log, uint64_t ino);
