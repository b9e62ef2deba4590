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
	int64_t interrupted; /* see logbook_set_interrupted */
	bool in_doubt;
	struct change change;
	GBytes *body; /* that `change` points into */
	struct payload *payload;
};

struct intent *intent_new(const void *body, size_t size); /* NULL if it is malformed */
void intent_free(struct intent *intent);

struct logbook;

/* `claim` is the open folder at `path`, and outlives the logbook. */
int logbook_open(const char *path, int claim, struct logbook **logbook, char **why);
void logbook_close(struct logbook *logbook);

int logbook_commit(struct logbook *logbook);
int logbook_sync(struct logbook *logbook); /* commits first */
int logbook_error(const struct logbook *logbook);

/* True once a sync has failed. Unlike a commit, that cannot be made good by trying again. */
bool logbook_needs_reopening(const struct logbook *logbook);

/* True if writes that were not synced may have been lost: the machine has restarted, or a sync failed. */
bool logbook_in_doubt(struct logbook *logbook);
void logbook_set_doubt(struct logbook *logbook, bool doubt);

void logbook_add(struct logbook *logbook, struct intent *intent);
void logbook_withdraw(struct logbook *logbook, const struct intent *intent); /* as if it had never come */
void logbook_retire(
	struct logbook *logbook); /* all intents but the interrupted; their results are durable now */
GPtrArray *logbook_intents(struct logbook *logbook); /* oldest first */

/*
 * Keeps an intent whose volume has gone away, until it can be recovered. `when` is the wall time of its last
 * sign of life, and `in_doubt` what logbook_in_doubt said then. With 0 it is an ordinary intent again.
 */
void logbook_set_interrupted(struct logbook *logbook, struct intent *intent, int64_t when, bool in_doubt);
GArray *logbook_interrupted(struct logbook *logbook); /* their change ids, as uint64_t */

/* Commits that the intent is about to touch the export, with the attributes that it found there. */
int logbook_mark(struct logbook *logbook, const struct intent *intent, const struct result *found);
GBytes *logbook_marked(struct logbook *logbook, const struct intent *intent);	 /* the result, or NULL */
int64_t logbook_marked_at(struct logbook *logbook, const struct intent *intent); /* wall time, or 0 */

/* When an intent last showed signs of life. */
int64_t logbook_last_active(struct logbook *logbook);

int logbook_applied(struct logbook *logbook, const struct intent *intent, const struct result *result);
GBytes *logbook_result(struct logbook *logbook, uint64_t change); /* or NULL */
GPtrArray *logbook_results(struct logbook *logbook);		  /* GBytes, oldest first */
size_t logbook_remembered(const struct logbook *logbook);
void logbook_forget(struct logbook *logbook, uint64_t change);

/* Commits that what lies at `path` is about to be given more permission than its `mode`. */
int logbook_lend(struct logbook *logbook, const char *path, uint64_t id, uint32_t mode);
void logbook_repaid(struct logbook *logbook, const char *path);

/* Calls `repay` for each loan, and forgets those for which it returns true. */
typedef bool (*loan_fn)(void *context, const char *path, uint64_t id, uint32_t mode);
void logbook_repay_loans(struct logbook *logbook, loan_fn repay, void *context);

/* `bytes` must outlive the result, which is zeroed if they are NULL. */
struct result result_from(GBytes *bytes);
