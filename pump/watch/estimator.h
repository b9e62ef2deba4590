/*
 * Estimates a time-to-live for the listing of a folder that inotify cannot watch, from how recently the
 * folder has changed. Pure functions, with the clock passed in.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "common/base/clock.h"

enum { ESTIMATOR_K_MAX = 8 };

/* M is the time since the last change, and B the time since the K-th last. */
enum estimator_kind {
	ESTIMATOR_STATIC,      /* ttl */
	ESTIMATOR_ADAPTIVE,    /* M x alpha */
	ESTIMATOR_UPDATE_RISK, /* -(B / K) x ln(1 - rho) */
	ESTIMATOR_KINDS,
};

extern const char *const estimator_names[ESTIMATOR_KINDS];

struct estimator {
	enum estimator_kind kind;
	int64_t ttl;
	double alpha, rho;
	unsigned k;
	int64_t min, max; /* limits for all kinds but the static one */
};

extern const struct estimator estimator_defaults;

/* When a folder was seen to have changed, newest first. Starts zeroed. */
struct change_times {
	int64_t times[ESTIMATOR_K_MAX];
	int64_t looked;
	unsigned count;
};

/*
 * Records a scan of the folder. `newest` is the latest timestamp in it. That may come from another machine's
 * clock, so it is clamped to the time since the previous scan.
 */
void change_times_note(struct change_times *history, bool changed, int64_t newest, int64_t now);

int64_t estimator_ttl(const struct estimator *estimator, const struct change_times *history, int64_t now);
