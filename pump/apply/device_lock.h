/*
 * One connection at a time has a device's logbook, whichever process serves it. The claim is a lock on the
 * logbook's folder; a newcomer rings a bell there, a FIFO, until the holder has let go. A FIFO does not
 * reach another host. A holder there lets go when it finds that its own connection is dead.
 */
#pragma once

#include <stdatomic.h>
#include <stdint.h>

#include "common/base/folder_lock.h"

/*
 * Makes `folder` if need be, and takes the claim; unlock_folder gives it up. Fails with -EBUSY once
 * `patience` has run out or *cancelled is set.
 *
 * No patience is for recovery while the device is away. Then it does not ring, and it leaves a folder to
 * the host that used it last: on this host, the export's path may lead to other files.
 */
int device_lock_take(const char *folder, int64_t timeout, const atomic_bool *cancelled,
		     struct folder_lock *lock, char **why);

/* Takes the claim's open folder. Returns a descriptor that becomes readable when another wants the claim, or
 * -1. */
int device_lock_open_takeover(int folder);
