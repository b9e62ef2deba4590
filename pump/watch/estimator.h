/* How long a listing may be trusted where the pump cannot watch for changes. Pure functions. */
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
	int64_t min, max; /* bound all but the static one */
};

extern const struct estimator estimator_defaults;

/* When a folder was seen to have changed, newest first. Starts zeroed. */
struct change_times {
	int64_t times[ESTIMATOR_K_MAX];
	int64_t looked;
	unsigned count;
};

/*
 * Records a look at the folder. `newest` is the latest timestamp in it; since that may come from another
 * machine's clock, it dates a change only within the time since the last look.
 */
void change_times_note(struct change_times *history, bool changed, int64_t newest, int64_t now);

int64_t estimator_ttl(const struct estimator *estimator, const struct change_times *history, int64_t now);
