/*
 * Settles the intents that a crash left in a journal. One that is found to have been begun is finished and
 * remembered; any other is withdrawn, and its device sends it again. The intents of a batch are independent
 * of each other, so each can be judged from what lies at its own paths.
 */
#pragma once

#include "pump/changes/scene.h"

/* If this fails, the journal is left to be recovered again. Takes the names lock. */
int recover_journal(struct workshop *shop);
