/*
 * Files that are staged in part, because they do not fit whole. The planner gives each a limit on its cost.
 * This module chooses the portion that fits it: the parts in use (used_parts.h), and then the file's start.
 *
 * Call it on the event loop, unless a function says otherwise.
 */
#pragma once

#include "client-proxy/surrogates/tickets.h"

/* With `follows_use`, a part that was used later displaces a staged one at once, and not after a day. */
#define PORTIONS_SCHEMA "CREATE TABLE portions(ino INTEGER PRIMARY KEY, cost, follows_use);"

/* A `cost` of 0 lifts the limit. */
void portions_set_limit(struct db *db, uint64_t ino, uint64_t cost, bool follows_use);
uint64_t portions_limit(struct db *db, uint64_t ino);

uint64_t portions_count(struct db *db); /* of the files with a limit that have a confirmed ticket */

/* Visits each file that has a limit, with the cost of its confirmed tickets. Any thread may call it. */
void portions_each(struct db *db, void (*visit)(void *context, uint64_t ino, uint64_t cost), void *context);

struct file_portion {
	uint64_t limit, cost; /* `cost` is real for what is staged, and an estimate for the rest */
	uint64_t start_parts; /* so many parts from the start are in it whole */
	GArray *others;	      /* of struct portion_part, in order of part */
};

struct portion_part {
	uint64_t part;
	struct chunk_span chunks;
};

/*
 * Returns NULL if the file has no limit. Otherwise chooses its portion, and unstages what lies outside. A
 * pump of the first release stages only `whole_parts`.
 */
struct file_portion *portion_choose(struct db *db, struct tickets *tickets, uint64_t ino,
				    const struct attr *attr, bool whole_parts);
void portion_free(struct file_portion *portion);
typedef struct file_portion FilePortion;
G_DEFINE_AUTOPTR_CLEANUP_FUNC(FilePortion, portion_free)

/* From here on, a NULL `portion` is the whole file. */
struct chunk_span portion_chunks(const struct file_portion *portion, uint64_t part);

/* Like tickets_next_gap, for the chunks of the portion. */
uint64_t portion_next_gap(const struct file_portion *portion, struct tickets *tickets, uint64_t ino,
			  uint64_t part);

/* Also true once it has cost more than its limit. The next plan then chooses it again. */
bool portion_is_staged(const struct file_portion *portion, struct tickets *tickets, uint64_t ino,
		       uint64_t size);

/* Like estimate_rest. */
uint64_t portion_cost_of_rest(const struct file_portion *portion, struct tickets *tickets, uint64_t ino,
			      const struct attr *attr);
