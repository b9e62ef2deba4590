/*
 * One device's logbook: the changes that are under way, and the results that it has not yet forgotten.
 * Belongs to the thread that holds the claim. Functions that commit return 0 or a negative errno.
 *
 * An intent is on disk before its change touches the export, and stays until the export is. Marks and
 * results are committed as they happen, so they outlast a kill; a power cut may lose the last second of them.
 */
#pragma once

#include "common/proto/protocol.h"
#include "pump/apply/spool.h"

struct intent {
	int64_t number;
	int64_t queued;	     /* wall time */
	int64_t interrupted; /* see intent_log_set_interrupted */
	bool lost_writes;
	struct change change;
	GBytes *body; /* that `change` points into */
	struct payload *payload;
};

struct intent *intent_new(const void *body, size_t size); /* NULL if it is malformed */
void intent_free(struct intent *intent);

struct intent_log;

/* `claim` is the open folder at `path`, and outlives the logbook. */
int intent_log_open(const char *path, int folder, struct intent_log **log, char **why);
void intent_log_close(struct intent_log *log);

int intent_log_commit(struct intent_log *log);
int intent_log_sync(struct intent_log *log); /* commits first */
int intent_log_error(const struct intent_log *log);

/* True once a sync has failed. Unlike a commit, that cannot be made good by trying again. */
bool intent_log_needs_reopening(const struct intent_log *log);

/* True if writes that were not synced may have been lost: the machine has restarted, or a sync failed. */
bool intent_log_may_have_lost_writes(struct intent_log *log);
void intent_log_set_lost_writes(struct intent_log *log, bool lost_writes);

void intent_log_add(struct intent_log *log, struct intent *intent);
void intent_log_withdraw(struct intent_log *log, const struct intent *intent); /* as if it had never come */
void intent_log_retire(
	struct intent_log *log); /* all intents but the interrupted; their results are durable now */
GPtrArray *intent_log_intents(struct intent_log *log); /* oldest first */

/*
 * Keeps an intent whose volume has gone away, until it can be recovered. `when` is the wall time of its last
 * sign of life, and `lost_writes` what intent_log_may_have_lost_writes said then. With 0 it is an ordinary
 * intent again.
 */
void intent_log_set_interrupted(struct intent_log *log, struct intent *intent, int64_t when,
				bool lost_writes);
GArray *intent_log_interrupted(struct intent_log *log); /* their change ids, as uint64_t */

/* Commits that the intent is about to touch the export, with the attributes that it found there. */
int intent_log_mark(struct intent_log *log, const struct intent *intent, const struct result *found);
GBytes *intent_log_marked(struct intent_log *log, const struct intent *intent);	   /* the result, or NULL */
int64_t intent_log_marked_at(struct intent_log *log, const struct intent *intent); /* wall time, or 0 */

/* When an intent last showed signs of life. */
int64_t intent_log_last_active(struct intent_log *log);

int intent_log_applied(struct intent_log *log, const struct intent *intent, const struct result *result);
GBytes *intent_log_result(struct intent_log *log, uint64_t change); /* or NULL */
GPtrArray *intent_log_results(struct intent_log *log);		    /* GBytes, oldest first */
size_t intent_log_result_count(const struct intent_log *log);
void intent_log_forget(struct intent_log *log, uint64_t change);

/* Commits that what lies at `path` is about to be given more permission than its `mode`. */
int intent_log_save_mode(struct intent_log *log, const char *path, uint64_t id, uint32_t mode);
void intent_log_forget_mode(struct intent_log *log, const char *path);

/* Calls `repay` for each loan, and forgets those for which it returns true. */
typedef bool (*restore_mode_fn)(void *context, const char *path, uint64_t id, uint32_t mode);
void intent_log_restore_modes(struct intent_log *log, restore_mode_fn restore, void *context);

/* `bytes` must outlive the result, which is zeroed if they are NULL. */
struct result result_from(GBytes *bytes);
