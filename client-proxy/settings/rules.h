/*
 * A rule overrides some settings while a gauge (a measurement, such as latency or battery level) is past a
 * threshold. It has two thresholds, called marks: one turns it on and the other off, so that it does not
 * flap. Nothing here does I/O or reads the clock.
 */
#pragma once

#include "client-proxy/settings/table.h"

enum gauge {
	GAUGE_PUMP_LATENCY,
	GAUGE_SURROGATE_LATENCY,
	GAUGE_LATENCY_DIFFERENCE,
	GAUGE_LATENCY_RATIO,
	GAUGE_REQUEST_RATE,
	GAUGE_EVICTION_RATE,
	GAUGE_DISK_FREE,
	GAUGE_BATTERY,
	GAUGE_METERED,
	GAUGE_COUNT,
};

/* A threshold, and the side of it that triggers. */
struct mark {
	bool above;
	double level; /* nanoseconds, bytes, percent, events a second, a ratio, or 1 for yes */
};

/* A setting's text, and the line that gave it. With no text, the setting is left alone. */
struct conf_entry {
	char *text;
	unsigned line;
};

struct rule {
	char *name;
	enum gauge gauge;
	struct mark on, off;
	struct conf_entry sets[SETTING_COUNT];
	bool in_force;
};

void rule_free(void *rule);

/* Returns the enum gauge, or -EINVAL with *why. */
int gauge_find(const char *name, char **why);
const char *gauge_name(enum gauge gauge);

/* "above 40ms", "below 20%", "yes". Returns 0, or -EINVAL with *why. */
int mark_parse(enum gauge gauge, const char *text, struct mark *mark, char **why);

/* Whether the two marks point in opposite directions with a gap between them, which prevents flapping. */
bool rule_has_gap(const struct rule *rule);

/* Whether the rule should be active at this reading. An unknown reading (NAN) deactivates it. */
bool rule_decide(const struct rule *rule, double reading);

/* Whether the setting rules.disabled covers the rule. */
bool rule_is_disabled(const struct rule *rule, const struct parsed *parsed);

/* Says in plain words what background work the rule stops, and why. NULL if it stops none. Free it. */
char *rule_explain(const struct rule *rule);

enum { METER_SAMPLES = 10 };

/* Turns readings into gauges. Rates are taken over its last samples. Starts zeroed. */
struct meter {
	struct {
		int64_t time;
		uint64_t requests, evictions;
	} samples[METER_SAMPLES];
	uint64_t count;
};

/* Adds a sample and sets every gauge. Those that host.h and metered.h read are set to NAN. */
void meter_read(struct meter *meter, const struct readings *readings, int64_t now,
		double gauges[GAUGE_COUNT]);
