/*
 * One connection at a time has a device's logbook, whichever process serves it. The claim is a lock on the
 * logbook's folder; a newcomer rings a bell there, a FIFO, until the holder has let go.
 */
#pragma once

#include <stdatomic.h>
#include <stdint.h>

/*
 * Makes `folder` if need be, and returns the descriptor that holds the claim. Fails with -EBUSY once
 * `patience` has run out or *cancelled is set. With no patience it does not ring.
 */
int claim_take(const char *folder, int64_t patience, const atomic_bool *cancelled, char **why);

/* Returns a descriptor that becomes readable when another wants the claim, or -1. */
int claim_bell(int claim);
