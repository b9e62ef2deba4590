/*
 * How much room each guessing predictor has earned: the part that files already used must leave to it.
 *
 * As in ARC, a share grows with each hit that only the predictor's guess gave, and shrinks with each miss on
 * a file that had to make way for guesses. Guesses that found no room go on a ghost list. Hits on those let
 * a predictor with no share earn one. Predictors are named by their index in the policy.
 */
#pragma once

#include "common/base/wire.h"
#include "predict/policy.h"

struct shares;

struct shares *shares_new(void);
void shares_free(struct shares *shares);

/*
 * The predictors from index `first` on earn their share, and start with their `reserve`. The others always
 * have just their `reserve`. What was earned is kept by name.
 */
void shares_set_policy(struct shares *shares, const struct policy *policy, unsigned first);

/* The part of the room, from 0 to 0.5. */
double shares_get(const struct shares *shares, unsigned index);

/* `size` is always the file's cost as a part of the room. */
void shares_hit(struct shares *shares, unsigned index, double size);
void shares_displaced_miss(struct shares *shares, double size);

/* Notes a guess that found no room. Returns whether the predictor's ghost list can take more. */
bool shares_add_ghost(struct shares *shares, unsigned index, uint64_t id, double size, int64_t now);

/* Call it before a predictor offers a new run of guesses. One run may fill its ghost list once. */
void shares_begin_ghosts(struct shares *shares, unsigned index);

/* Notes a miss on a file that neither the plan nor the working set had. */
void shares_missed(struct shares *shares, uint64_t id, int64_t opened);

void shares_write(const struct shares *shares, GByteArray *out);

/* Call shares_set_policy afterwards. */
void shares_read(struct shares *shares, struct reader *in);
