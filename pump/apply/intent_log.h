/*
 * One device's write-ahead log, an SQLite database. It makes each change take effect exactly once, through
 * crashes and reconnections. It holds:
 * - intents: changes that have been accepted, but are not yet durable in the export;
 * - marks: that an intent has begun to touch the export, when, and what it found there;
 * - results: the outcomes of applied changes, until the device sends MSG_FORGET;
 * - saved modes: the real modes of files that the pump has made writable for a moment.
 *
 * An intent is synced before its change touches the export, and stays until the export has been synced. Marks
 * and results are committed as they happen, so they survive a kill. A power cut may lose the last second of
 * them.
 *
 * Belongs to the thread that holds the device lock, and blocks on the disk. Functions that commit return 0 or
 * a negative errno. The other writes take effect at the next commit.
 */
#pragma once

#include "common/proto/protocol.h"
#include "pump/apply/spool.h"

struct intent {
	int64_t number;	     /* its position in the log */
	int64_t queued;	     /* wall time */
	int64_t interrupted; /* see intent_log_set_interrupted */
	bool lost_writes;    /* likewise */
	struct change change;
	GBytes *body; /* that `change` points into */
	struct payload *payload;
};

struct intent *intent_new(const void *body, size_t size); /* NULL if it is malformed */
void intent_free(struct intent *intent);

struct intent_log;

/*
 * `folder` is the locked device folder at `path`, and must outlive the log. A damaged database is set aside
 * and replaced by an empty one.
 */
int intent_log_open(const char *path, int folder, struct intent_log **log, char **why);
void intent_log_close(struct intent_log *log);

/* A commit survives a kill. Only a sync survives a power cut. */
int intent_log_commit(struct intent_log *log);
int intent_log_sync(struct intent_log *log); /* commits first */
int intent_log_error(const struct intent_log *log);

/* True once a sync has failed. Unlike a failed commit, that cannot be repaired by retrying. */
bool intent_log_needs_reopening(const struct intent_log *log);

/* True if writes that were not synced may have been lost: the machine has restarted, or a sync failed. */
bool intent_log_may_have_lost_writes(struct intent_log *log);
void intent_log_set_lost_writes(struct intent_log *log, bool lost_writes);

void intent_log_add(struct intent_log *log, struct intent *intent);

/* Deletes the intent with its mark and result, as if it had never arrived. */
void intent_log_withdraw(struct intent_log *log, const struct intent *intent);

/* Deletes all intents but the interrupted ones. Call it once the export has been synced. */
void intent_log_retire(struct intent_log *log);
GPtrArray *intent_log_intents(struct intent_log *log); /* oldest first */

/*
 * Keeps an intent whose volume has gone away, until it can be recovered. `when` is the wall time of its last
 * activity, and `lost_writes` is what intent_log_may_have_lost_writes said then. A `when` of 0 makes it an
 * ordinary intent again.
 */
void intent_log_set_interrupted(struct intent_log *log, struct intent *intent, int64_t when,
				bool lost_writes);
GArray *intent_log_interrupted(struct intent_log *log); /* their change ids, as uint64_t */

/*
 * Commits a mark: the intent is about to touch the export, and `found` has the attributes that it saw there.
 */
int intent_log_mark(struct intent_log *log, const struct intent *intent, const struct result *found);

/* Returns the mark's `found`, for result_from, or NULL if the intent has no mark. */
GBytes *intent_log_marked(struct intent_log *log, const struct intent *intent);
int64_t intent_log_marked_at(struct intent_log *log, const struct intent *intent); /* wall time, or 0 */

/* The wall time at which any intent was last added, marked or applied. */
int64_t intent_log_last_active(struct intent_log *log);

/* Commits the result of a change. */
int intent_log_applied(struct intent_log *log, const struct intent *intent, const struct result *result);
GBytes *intent_log_result(struct intent_log *log, uint64_t change); /* or NULL */
GPtrArray *intent_log_results(struct intent_log *log);		    /* GBytes, oldest first */
size_t intent_log_result_count(const struct intent_log *log);
void intent_log_forget(struct intent_log *log, uint64_t change);

/* Commits the real `mode` of the file at `path`, before the pump makes it writable for a moment. */
int intent_log_save_mode(struct intent_log *log, const char *path, uint64_t id, uint32_t mode);
void intent_log_forget_mode(struct intent_log *log, const char *path);

/* Calls `restore` for each saved mode, and forgets those for which it returns true. */
typedef bool (*restore_mode_fn)(void *context, const char *path, uint64_t id, uint32_t mode);
void intent_log_restore_modes(struct intent_log *log, restore_mode_fn restore, void *context);

/* Decodes a stored result. `bytes` must outlive it. NULL gives a zeroed result. */
struct result result_from(GBytes *bytes);
