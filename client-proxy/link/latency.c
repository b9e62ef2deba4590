#include "client-proxy/link/latency.h"

#include <stdlib.h>
#include <string.h>

void monitor_add(struct monitor *monitor, int64_t sample)
{
	monitor->samples[monitor->count++ % MONITOR_SAMPLES] = sample;
}

static int compare_samples(const void *left, const void *right)
{
	int64_t a = *(const int64_t *)left, b = *(const int64_t *)right;
	return (a > b) - (a < b);
}

int64_t monitor_figure(const struct monitor *monitor)
{
	int count = monitor->count < MONITOR_SAMPLES ? (int)monitor->count : MONITOR_SAMPLES;
	if (!count)
		return 0;
	int64_t sorted[MONITOR_SAMPLES], sum = 0;
	memcpy(sorted, monitor->samples, count * sizeof *sorted);
	qsort(sorted, count, sizeof *sorted, compare_samples);
	int trimmed = count / 10;
	for (int i = trimmed; i < count - trimmed; i++)
		sum += sorted[i];
	return sum / (count - 2 * trimmed);
}
