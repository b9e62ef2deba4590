#include "client-proxy/link/latency.h"

#include <stdlib.h>
#include <string.h>

void latency_add(struct latency *latency, int64_t sample)
{
	latency->samples[latency->count++ % LATENCY_SAMPLES] = sample;
}

static int compare_samples(const void *left, const void *right)
{
	int64_t a = *(const int64_t *)left, b = *(const int64_t *)right;
	return (a > b) - (a < b);
}

int64_t latency_estimate(const struct latency *latency)
{
	int count = latency->count < LATENCY_SAMPLES ? (int)latency->count : LATENCY_SAMPLES;
	if (!count)
		return 0;
	int64_t sorted[LATENCY_SAMPLES], sum = 0;
	memcpy(sorted, latency->samples, count * sizeof *sorted);
	qsort(sorted, count, sizeof *sorted, compare_samples);
	int trimmed = count / 10;
	for (int i = trimmed; i < count - trimmed; i++)
		sum += sorted[i];
	return sum / (count - 2 * trimmed);
}

int64_t latency_latest(const struct latency *latency)
{
	return latency->count ? latency->samples[(latency->count - 1) % LATENCY_SAMPLES] : 0;
}
