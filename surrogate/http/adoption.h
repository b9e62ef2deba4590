/*
 * Gives a tenant blobs that other tenants hold. Each becomes a hard link in its folder, or a copy where the
 * file system has no links. Use it on the loop's thread.
 */
#pragma once

#include "surrogate/http/upload.h"

/*
 * Adopts those of `count` consecutive hashes that can be found, sets held[i] to an adoption_answer for each,
 * and calls `done`. Its error is one of tenant_reserve's, and then nothing was adopted. The
 * arguments, and a reference to the tenant, must last until then.
 */
void adoption_start(struct disk *disk, struct tenant *tenant, const uint8_t *hashes, size_t count,
		    uint8_t *held, outcome_fn done, void *context);
