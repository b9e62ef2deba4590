/*
 * Chooses which of the files that were used deserve the room, when not all of them fit.
 *
 * No one replacement policy wins on all work, so several run side by side as shadow caches (shadow.h): LRU
 * without scans, plain LRU, and two that count frequency. The one that has lately missed the fewest bytes is
 * the leader, and the files that it holds are the working set.
 *
 * A fetch is an open that the laptop's cache could not answer. Only fetches are scored, since only they gain
 * from staging. Rooms and costs are in one unit, of the caller's choice. Memory is bounded.
 */
#pragma once

#include "common/base/wire.h"
#include "predict/predictor.h"

struct working_set;

struct file_use {
	uint64_t id;
	uint32_t cost;
	int64_t time;
	bool in_scan;
};

/* `evicted` is told of each file that the leader evicts or declines. It must not call back. */
struct working_set *working_set_new(void (*evicted)(void *context, uint64_t id), void *context);
void working_set_free(struct working_set *set);

/* Lets the best shadow cache lead. Without this, the order is always latest first, without scans. */
void working_set_allow_switching(struct working_set *set, bool allowed);

void working_set_resize(struct working_set *set, uint64_t room);

/* Empties the shadow caches, and keeps the frequencies and scores. Refill them with working_set_recall. */
void working_set_clear(struct working_set *set);

/* Notes an open. Returns whether plain LRU would have to stage the file. */
bool working_set_opened(struct working_set *set, const struct file_use *use);

/* Notes that the file's latest open was a fetch. Returns whether the leader has changed. */
bool working_set_fetched(struct working_set *set, const struct file_use *use);

/* Adds a use that only the history knows of, such as one on another machine. Call it oldest first. */
void working_set_recall(struct working_set *set, const struct file_use *use);

/* The time of the file's last open or recall since working_set_clear, or 0. */
int64_t working_set_last_use(const struct working_set *set, uint64_t id);

void working_set_forget(struct working_set *set, uint64_t id);
bool working_set_has(const struct working_set *set, uint64_t id);

/* Whether the leader means to keep scans out. It still holds the opens made before a scan was recognised. */
bool working_set_excludes_scans(const struct working_set *set);

/* Returns the ids, best first. The caller frees the array. */
GArray *working_set_list(const struct working_set *set);

/* Store and load the scores and frequencies. Load only into a new set. */
void working_set_write(const struct working_set *set, GByteArray *out);
void working_set_read(struct working_set *set, struct reader *in);
