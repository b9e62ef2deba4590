/* Where a version can stay while the content changes, the content itself is checked before it is lost. */
#pragma once

#include "pump/apply/apply_context.h"

/*
 * Checks the change's digests against the file that it overwrites, removes or replaces. Fails with
 * CONTENT_DIFFERS. For many digests it lets go of the names lock meanwhile, and then refreshes the scene.
 */
int compare_content(struct apply_context *apply);
