/*
 * The locks that devices hold on files in the export (lock_protocol.h). Each holder has a descriptor of its
 * own, with OFD locks or a flock on it. So the kernel decides between holders, other pumps and the desktop's
 * programs alike.
 *
 * A connected device's locks belong to its applier's thread. The table keeps those of disconnected devices,
 * and is safe from any thread. Each call may block on the disk.
 */
#pragma once

#include "common/proto/lock_protocol.h"
#include "pump/export/export.h"

struct lock_table;
struct device_locks;

/* With `read_only`, no file is opened for writing, so exclusive fcntl locks fail. */
struct lock_table *lock_table_new(struct export *export, bool read_only);
void lock_table_free(struct lock_table *table);

/* Takes out the locks of a device that has connected. Holders that are not in `kept_ids` (uint64_t) end. */
struct device_locks *lock_table_arrive(struct lock_table *table, uint64_t device, const GArray *kept_ids);

/* Puts them back. They end after `grace`, and with 0 before this returns. */
void lock_table_leave(struct device_locks *locks, int64_t grace);

/* Ends the locks whose grace is over. Returns whether any disconnected device still has some. */
bool lock_table_expire(struct lock_table *table);

/* Fails with ENOLCK past LOCK_HOLDERS_MAX, or once locks have a quarter of the process's descriptors. */
struct lock_reply device_locks_serve(struct device_locks *locks, const struct lock_request *request);
