/*
 * Answers MSG_LOCK. That is done on the applier's thread, so a device's locks cannot end while one of its
 * changes is being applied.
 */
#pragma once

#include "pump/apply/applier.h"

bool lock_request_is_well_formed(struct reader body);

/* Blocks on the disk, but does not wait for a lock. */
void lock_request_answer(const struct applier_host *host, struct device_locks *locks, struct peer *peer,
			 uint32_t tag, struct reader *body);
