/* Estimates a latency as a trimmed mean: the last 100 samples, without the top and bottom tenth. */
#pragma once

#include <stdint.h>

enum { MONITOR_SAMPLES = 100 };

/* Starts zeroed. */
struct monitor {
	int64_t samples[MONITOR_SAMPLES];
	uint64_t count;
};

void monitor_add(struct monitor *monitor, int64_t sample);

/* The trimmed mean, or 0 before the first sample. */
int64_t monitor_figure(const struct monitor *monitor);
