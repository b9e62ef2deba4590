/*
 * Takes one connection's changes in order, and applies them in groups that share their syncs: intents,
 * then the changes and CALLBACK_APPLIED, then the export, then MSG_DURABLE. Belongs to the applier's thread.
 */
#pragma once

#include <stdatomic.h>

#include "pump/apply/apply_context.h"
#include "pump/requests/peer.h"

enum { RESULTS_MAX = 250 * 1000 };

struct change_group;

/* Once *cancelled is set, no further change is begun. */
struct change_group *change_group_new(struct device_state *device_state, struct peer *peer, bool read_only,
				      const atomic_bool *cancelled);
void change_group_free(struct change_group *group); /* after change_group_finish */

/* Takes the intent. It may first apply those before it. */
void change_group_add(struct change_group *group, struct intent *intent);

/* Whether the logbook has changes that wait for their volume to come back. Safe from any thread. */
bool change_group_has_interrupted(const struct change_group *group);
bool change_group_is_interrupted(struct change_group *group, uint64_t change);

/* Recovers those whose volume is back. Only while no change is gathered. */
void change_group_recover(struct change_group *group);

GByteArray *interrupted_message(const GArray *changes); /* MSG_INTERRUPTED */

/* Forgets the result once every change so far has been dealt with. */
void change_group_forget(struct change_group *group, uint64_t change);

/* Answers every change so far. After a failure of the logbook or the export, the connection must end. */
int change_group_finish(struct change_group *group);
