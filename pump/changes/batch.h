/*
 * Takes one connection's changes in order, and applies them in batches that share their syncs: intents,
 * then the changes and NEWS_APPLIED, then the export, then MSG_DURABLE. Belongs to the applier's thread.
 */
#pragma once

#include <stdatomic.h>

#include "pump/changes/scene.h"
#include "pump/peer.h"

enum { REMEMBERED_MOST = 250 * 1000 };

struct batch;

/* Once *cancelled is set, no further change is begun. */
struct batch *batch_new(struct workshop *shop, struct peer *peer, bool read_only,
			const atomic_bool *cancelled);
void batch_free(struct batch *batch); /* after batch_finish */

/* Takes the intent. It may first apply those before it. */
void batch_add(struct batch *batch, struct intent *intent);

/* Forgets the result once every change so far has been dealt with. */
void batch_forget(struct batch *batch, uint64_t change);

/* Answers every change so far. After a failure of the journal or the export, the connection must end. */
int batch_finish(struct batch *batch);
