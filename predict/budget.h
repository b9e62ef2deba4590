/* Counts the bytes staged on a guess in the last 24 hours. It is a plain value, and starts zeroed. */
#pragma once

#include "common/base/wire.h"

enum { BUDGET_HOURS = 25 }; /* the current hour is only partly over, so a whole day takes one more */

struct budget {
	int64_t hour;		      /* the latest one seen, counted from 1970 */
	uint64_t spent[BUDGET_HOURS]; /* spent[0] is that hour's */
};

/* Forgets what is over a day old. A clock that is set back frees nothing. */
void budget_advance(struct budget *budget, int64_t now);

void budget_spend(struct budget *budget, uint64_t bytes);
uint64_t budget_spent(const struct budget *budget);

void budget_write(const struct budget *budget, GByteArray *out);
void budget_read(struct budget *budget, struct reader *in);
