/*
 * One device's journal: the changes that are under way, and the results that it has not yet forgotten.
 * Belongs to the thread that holds the claim. Functions that commit return 0 or a negative errno.
 *
 * An intent is on disk before its change touches the export, and stays until the export is. Marks and
 * results are committed as they happen, so they outlast a kill; a power cut may lose the last second of them.
 */
#pragma once

#include "common/protocol.h"
#include "pump/changes/spool.h"

struct intent {
	int64_t number;
	int64_t queued; /* wall time */
	struct change change;
	GBytes *body; /* that `change` points into */
	struct upload *upload;
};

struct intent *intent_new(const void *body, size_t size); /* NULL if it is malformed */
void intent_free(struct intent *intent);

struct journal;

/* `claim` is the open folder at `path`, and outlives the journal. */
int journal_open(const char *path, int claim, struct journal **journal, char **why);
void journal_close(struct journal *journal);

int journal_commit(struct journal *journal);
int journal_sync(struct journal *journal); /* commits first */
int journal_error(const struct journal *journal);

/* True if writes that were not synced may have been lost: the machine has restarted, or a sync failed. */
bool journal_in_doubt(struct journal *journal);
void journal_set_doubt(struct journal *journal, bool doubt);

void journal_add(struct journal *journal, struct intent *intent);
void journal_withdraw(struct journal *journal, const struct intent *intent); /* as if it had never come */
void journal_retire(struct journal *journal);	     /* all intents, whose results are durable now */
GPtrArray *journal_intents(struct journal *journal); /* oldest first */

/* Commits that the intent is about to touch the export, with the attributes that it found there. */
int journal_mark(struct journal *journal, const struct intent *intent, const struct result *found);
GBytes *journal_marked(struct journal *journal, const struct intent *intent); /* the result, or NULL */

/* When an intent last showed signs of life. */
int64_t journal_last_active(struct journal *journal);

int journal_applied(struct journal *journal, const struct intent *intent, const struct result *result);
GBytes *journal_result(struct journal *journal, uint64_t change); /* or NULL */
GPtrArray *journal_results(struct journal *journal);		  /* GBytes, oldest first */
size_t journal_remembered(const struct journal *journal);
void journal_forget(struct journal *journal, uint64_t change);

/* Commits that what lies at `path` is about to be given more permission than its `mode`. */
int journal_lend(struct journal *journal, const char *path, uint64_t id, uint32_t mode);
typedef void (*loan_fn)(void *context, const char *path, uint64_t id, uint32_t mode);
void journal_each_loan(struct journal *journal, loan_fn visit, void *context);
void journal_repaid(struct journal *journal);

/* `bytes` must outlive the result, which is zeroed if they are NULL. */
struct result result_from(GBytes *bytes);
