/*
 * Crash recovery: resolves the intents that are left in an intent log. An intent whose change had begun is
 * finished, and its result is recorded. Any other is withdrawn, and its device sends it again. The intents of
 * a group are independent of each other, so each can be judged from what is at its own paths.
 *
 * A volume that goes away during a change counts as a crash for that one change. Its intent stays in the log,
 * marked as interrupted, until the volume is back.
 */
#pragma once

#include "pump/apply/apply_context.h"

/* Blocks, and takes the tracker lock. If it fails, the intents stay in the log for another attempt. */
int recover_intent_log(struct device_state *device_state);
