/* Estimates a latency as a trimmed mean: the last 100 samples, without the top and bottom tenth. */
#pragma once

#include <stdint.h>

enum { LATENCY_SAMPLES = 100 };

/* Starts zeroed. */
struct latency {
	int64_t samples[LATENCY_SAMPLES];
	uint64_t count;
};

void latency_add(struct latency *latency, int64_t sample);

/* The trimmed mean, or 0 before the first sample. */
int64_t latency_estimate(const struct latency *latency);

/* The latest sample, or 0 before the first. */
int64_t latency_latest(const struct latency *latency);
