/*
 * Settles the intents that a crash left in a logbook. One that is found to have been begun is finished and
 * remembered; any other is withdrawn, and its device sends it again. The intents of a group are independent
 * of each other, so each can be judged from what lies at its own paths.
 *
 * A volume that goes away under a change is a crash for that one change. Its intent stays in the logbook,
 * marked as interrupted, until the volume is back.
 */
#pragma once

#include "pump/apply/apply_context.h"

/* If this fails, the logbook is left to be recovered again. Takes the names lock. */
int recover_intent_log(struct device_state *device_state);
