/*
 * Takes one connection's changes in order, and applies them in groups that share their syncs: intents,
 * then the changes and CALLBACK_APPLIED, then the export, then MSG_DURABLE. Belongs to the applier's thread.
 */
#pragma once

#include <stdatomic.h>

#include "pump/apply/apply_context.h"
#include "pump/requests/peer.h"

enum { REMEMBERED_MAX = 250 * 1000 };

struct group;

/* Once *cancelled is set, no further change is begun. */
struct group *group_new(struct device_state *device_state, struct peer *peer, bool read_only,
			const atomic_bool *cancelled);
void group_free(struct group *group); /* after group_finish */

/* Takes the intent. It may first apply those before it. */
void group_add(struct group *group, struct intent *intent);

/* Whether the logbook has changes that wait for their volume to come back. Safe from any thread. */
bool group_has_interrupted(const struct group *group);
bool group_is_interrupted(struct group *group, uint64_t change);

/* Recovers those whose volume is back. Only while no change is gathered. */
void group_recover(struct group *group);

GByteArray *interrupted_message(const GArray *changes); /* MSG_INTERRUPTED */

/* Forgets the result once every change so far has been dealt with. */
void group_forget(struct group *group, uint64_t change);

/* Answers every change so far. After a failure of the logbook or the export, the connection must end. */
int group_finish(struct group *group);
