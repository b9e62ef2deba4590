/*
 * Gives one connection at a time the use of a device's intent log and spool, across all pump processes.
 *
 * The device lock is a lock on the device's state folder. A newer connection asks the holder to let go by
 * writing to the takeover FIFO in that folder. A FIFO does not work between hosts, so a holder on another
 * host lets go only when it finds that its own connection is dead.
 */
#pragma once

#include <stdatomic.h>
#include <stdint.h>

#include "common/base/folder_lock.h"

/*
 * Creates `folder` if necessary, and blocks until it has the lock. unlock_folder releases it. Fails with
 * -EBUSY after `timeout`, or once *cancelled is set.
 *
 * A `timeout` of 0 is for recovery while the device is not connected. It requests no takeover. It also fails
 * if another host used the folder last, since on this host the export's path may lead to other files.
 */
int device_lock_take(const char *folder, int64_t timeout, const atomic_bool *cancelled,
		     struct folder_lock *lock, char **why);

/*
 * Opens the takeover FIFO in the locked `folder`. Returns a descriptor that becomes readable when another
 * connection wants the lock, or -1. The caller closes it.
 */
int device_lock_open_takeover(int folder);
