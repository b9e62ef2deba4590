/*
 * The log on disk: a row for each op, and a file for its data.
 *
 * A commit is enough to survive a kill. A power cut can keep a row and lose its data, so rows are
 * born and die in generations: a sync ends one, and makes it the one that the journal can fall back to.
 */
#pragma once

#include "client-proxy/state/state.h"
#include "client-proxy/writeback/oplog.h"

#define JOURNAL_SCHEMA                                                                               \
	"CREATE TABLE ops(row INTEGER PRIMARY KEY, born, died, applied, seq, id, kind, flags, ino,"  \
	" victim, from_folder, from_name, to_folder, to_name, mode, atime, mtime, ctime, name_time," \
	" target, file, keep, size, extents);"                                                       \
	"CREATE INDEX ops_dead ON ops(died) WHERE died > 0;"

struct journal;

struct journal_events {
	/* A sync is about to start. Returns whether the ops that it covers may be sent after it. */
	bool (*syncing)(void *context);
	task_fn synced;
	void *context;
};

/* Whether the database holds any op. This needs no journal. */
bool journal_has_ops(struct db *db);

/* Hands every stored op, in order, to `take`. */
struct journal *journal_new(struct loop *loop, const struct state *state,
			    void (*take)(void *context, struct op *op), void *context);
void journal_set_events(struct journal *journal, const struct journal_events *events);
void journal_free(struct journal *journal); /* when no sync is under way */

/* These join the database's open transaction, and ask for a sync before long. */
void journal_write(struct journal *journal, struct op *op);
void journal_erase(struct journal *journal, struct op *op);
void journal_mark_applied(struct journal *journal, const struct op *op);

/* Takes a data file's path (or NULL), and removes the file once no row that can come back needs it. */
void journal_retire(struct journal *journal, char *path);

/* Whether the op would survive a power cut, and is on record as one that may have been sent. */
bool journal_may_send(const struct journal *journal, const struct op *op);

/* Makes all that is written so far survive a power cut. `done` never runs inside this call. */
typedef void (*synced_fn)(void *context, int error);
void journal_sync(struct journal *journal, synced_fn done, void *context);
void journal_sync_within(struct journal *journal, int64_t delay);

bool journal_is_syncing(const struct journal *journal);

/* 0, or why the last sync failed. */
int journal_error(const struct journal *journal);
