/*
 * Finds out, in the background, what conflict resolution needs to know about content. Files are compared by
 * the digests of their chunks: those that the laptop knows, with those that the pump computes. Long
 * holes are compared by where they lie.
 *
 * Ask, and if the answer is COMPARISON_PENDING, ask again after `idle` has been called. An answer holds for
 * the files as they are when it is given. If one of them changes meanwhile, the comparison starts again, a
 * few times at most. Nothing is stored, so a restart just compares again.
 */
#pragma once

#include "client-proxy/writeback/oplog.h"

struct comparisons;

/* What to compare with the desktop's file `other`. The base of `ino` is its content without its ops. */
enum comparison_kind {
	COMPARE_BASE,	     /* all of the base; it is UNKNOWN if a digest is lacking */
	COMPARE_KNOWN_PARTS, /* what is known of the base; UNKNOWN if a chunk is staged without a digest */
	COMPARE_RESULT,	     /* the content that the logged ops make of the base */
	/* Puts the base into the cache as far as possible (base_recovery.h). It ends as UNKNOWN. */
	COMPARE_AND_RECOVER,
};

enum comparison_answer { COMPARISON_PENDING, COMPARISON_SAME, COMPARISON_DIFFERENT, COMPARISON_UNKNOWN };

/* The arguments are borrowed. `idle` runs when the last pending comparison has ended. */
struct comparisons *comparisons_new(struct oplog *log, struct lister *lister, task_fn idle, void *context);
void comparisons_free(struct comparisons *comparisons);

/* COMPARISON_SAME is given once, so act on it at once. Other answers are kept until comparisons_reset. */
enum comparison_answer comparisons_ask(struct comparisons *comparisons, enum comparison_kind kind,
				       uint64_t ino, uint64_t other);

bool comparisons_are_pending(const struct comparisons *comparisons);

/* Forgets all answers, and gives up what is pending. */
void comparisons_reset(struct comparisons *comparisons);
