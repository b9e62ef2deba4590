/*
 * Group commit for one connection's changes. They are applied in order, in groups that share their syncs:
 * - write the group's intents to the intent log, and sync it;
 * - apply each change, and send CALLBACK_APPLIED or MSG_FAILED;
 * - sync the export;
 * - sync the results in the intent log, and send MSG_DURABLE.
 *
 * A change that already has a result is answered from the log, so each takes effect only once. Belongs to the
 * applier's thread, and blocks on the disk.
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

/* Takes ownership of the intent. If it cannot join the current group, that group is committed first. */
void change_group_add(struct change_group *group, struct intent *intent);

/* Applies the changes added so far. Returns whether there were any. */
bool change_group_flush(struct change_group *group);

/* Whether the intent log has changes that wait for their volume to come back. Safe from any thread. */
bool change_group_has_interrupted(const struct change_group *group);
bool change_group_is_interrupted(struct change_group *group, uint64_t change);

/* Recovers the interrupted changes whose volume is back. Call it only while the group is empty. */
void change_group_recover(struct change_group *group);

GByteArray *interrupted_message(const GArray *changes); /* encodes MSG_INTERRUPTED */

/* Deletes the change's result from the intent log, once the changes before it have been dealt with. */
void change_group_forget(struct change_group *group, uint64_t change);

/* Commits and answers every change so far. If the intent log or the export fails, end the connection. */
int change_group_finish(struct change_group *group);
