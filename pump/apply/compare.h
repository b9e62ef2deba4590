/*
 * Detects conflicts on volumes with weak versions, where a file's content can change while its version stays
 * the same. The client sends digests of the chunks that it knows, and the pump compares them with the file.
 */
#pragma once

#include "pump/apply/apply_context.h"

/*
 * Checks the change's digests against the file that it overwrites, removes or replaces. Fails with
 * CONTENT_DIFFERS on a mismatch. Needs the tracker lock. For many digests it unlocks while it reads, and then
 * refreshes the context.
 */
int compare_content(struct apply_context *apply);
