/* A cap on bytes a second. It starts zeroed, which is no cap. The caller does the waiting. */
#pragma once

#include <stdint.h>

#include "common/base/clock.h"

#define RATE_BURST (50 * MILLISECOND) /* for upload.rate and download.rate */

struct rate_limit {
	uint64_t rate;
	int64_t burst;	 /* how much unused time may be made up for; it allows for timers that fire late */
	int64_t free_at; /* when all that was spent is paid for */
};

/* A rate of 0 is no cap. What is owed at the old rate is paid at the new one. */
void rate_limit_set(struct rate_limit *limit, uint64_t rate, int64_t burst);

/* How long to wait before sending more; 0 if not at all. */
int64_t rate_limit_delay(const struct rate_limit *limit);

/* Counts bytes as sent. A negative number is a refund. */
void rate_limit_spend(struct rate_limit *limit, int64_t bytes);
