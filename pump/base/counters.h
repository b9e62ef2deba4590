/* The process-wide counters and gauges that `stagefs-pump metrics` prints. Safe from any thread. */
#pragma once

#include <glib.h>
#include <stdint.h>

enum counter {
	COUNT_SESSIONS,
	COUNT_REFUSALS,
	COUNT_WATCHED,
	COUNT_UNWATCHED,
	COUNT_LISTINGS,
	COUNT_CALLBACKS,
	COUNT_OVERFLOWS,
	COUNT_READS,
	COUNT_READ_BYTES,
	COUNT_APPLIED,
	COUNT_FAILED,
	COUNT_WRITTEN_BYTES,
	COUNTERS,
};

/* `amount` may be negative for a gauge, such as COUNT_SESSIONS. */
void counter_add(enum counter counter, int64_t amount);

/* Appends all of them in Prometheus' text format. */
void counters_print(GString *out);
