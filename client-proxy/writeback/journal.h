/*
 * Stores the log on disk: a database row for each op, and a slot or a file for its data.
 *
 * A database commit is enough to survive a kill. A power cut, however, can keep a row and lose its data. So
 * each row records the generation in which it was written (`born`) and erased (`died`). A sync flushes data
 * and rows on a worker thread, and ends the current generation. If data is missing after a reboot, the
 * journal rolls back to the last generation that was synced.
 */
#pragma once

#include "client-proxy/state/state.h"
#include "client-proxy/writeback/extents.h"
#include "client-proxy/writeback/oplog.h"

#define JOURNAL_SCHEMA                                                                               \
	"CREATE TABLE ops(row INTEGER PRIMARY KEY, born, died, applied, seq, id, kind, flags, ino,"  \
	" victim, from_folder, from_name, to_folder, to_name, mode, atime, mtime, ctime, name_time," \
	" target, file, keep, size, extents);"                                                       \
	"CREATE INDEX ops_dead ON ops(died) WHERE died > 0;"
#define JOURNAL_ZEROES_SCHEMA "ALTER TABLE ops ADD COLUMN zeroes;"
#define JOURNAL_SLOTS_SCHEMA "ALTER TABLE ops ADD COLUMN slot;"
#define JOURNAL_XATTRS_SCHEMA "ALTER TABLE ops ADD COLUMN xattrs;"

struct journal;

struct journal_events {
	/* A sync is about to start. Returns whether the ops that it covers may be sent after it. */
	bool (*syncing)(void *context);
	/* A sync has ended, perhaps with an error. */
	task_fn synced;
	void *context;
};

/* Whether the database holds any op, and any that may have been sent. These need no journal. */
bool journal_has_ops(struct db *db);
bool journal_has_maybe_sent(struct db *db);

/* Opens the journal and passes each stored op, in order, to `take`, which then owns it. */
struct journal *journal_new(struct loop *loop, const struct state *state,
			    void (*take)(void *context, struct op *op), void *context);
void journal_set_events(struct journal *journal, const struct journal_events *events);
void journal_free(struct journal *journal); /* when no sync is under way */

/*
 * Write or erase an op's row, or record whether it is applied, in the database's open transaction. The first
 * two also schedule a sync.
 */
void journal_write(struct journal *journal, struct op *op);
void journal_erase(struct journal *journal, struct op *op);
void journal_mark_applied(struct journal *journal, const struct op *op);

/*
 * Takes the slot and the data file away from `extents`. Their space is freed after the next successful sync,
 * when no rollback can need it.
 */
void journal_retire(struct journal *journal, struct extents *extents);

/* Where new data goes. */
struct segments *journal_segments(const struct journal *journal);

/*
 * Whether the op may be sent: it would survive a power cut, and after a restart it would be treated as
 * possibly sent.
 */
bool journal_may_send(const struct journal *journal, const struct op *op);

/* Makes all that is written so far survive a power cut. `done` never runs inside this call. */
typedef void (*synced_fn)(void *context, int error);
void journal_sync(struct journal *journal, synced_fn done, void *context);

/* Schedules a sync to start after `delay` at the latest. */
void journal_sync_within(struct journal *journal, int64_t delay);

/*
 * How long to put off a sync that nobody waits for. The delay lets a save by rename become one change. It
 * grows while changes come thick and fast, so that many share each sync here and on the desktop.
 */
int64_t journal_batch_delay(const struct journal *journal);

bool journal_is_syncing(const struct journal *journal);

/* Returns the negative errno of the last sync, or 0 if it succeeded. */
int journal_error(const struct journal *journal);
