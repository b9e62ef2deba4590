#include "pump/watch/estimator.h"

#include <glib.h>
#include <math.h>
#include <string.h>

const char *const estimator_names[ESTIMATOR_KINDS] = {"static", "adaptive", "update-risk"};

const struct estimator estimator_defaults = {
	.kind = ESTIMATOR_ADAPTIVE,
	.ttl = 5 * SECOND,
	.alpha = 0.1,
	.rho = 0.1,
	.k = 2,
	.min = SECOND,
	.max = MINUTE,
};

void change_times_note(struct change_times *history, bool changed, int64_t newest, int64_t now)
{
	if (changed || !history->count) {
		memmove(history->times + 1, history->times, (ESTIMATOR_K_MAX - 1) * sizeof *history->times);
		history->times[0] = MIN(MAX(newest, history->looked), now);
		history->count = MIN(history->count + 1, ESTIMATOR_K_MAX);
	}
	history->looked = now;
}

int64_t estimator_ttl(const struct estimator *estimator, const struct change_times *history, int64_t now)
{
	if (estimator->kind == ESTIMATOR_STATIC)
		return estimator->ttl;
	if (!history->count)
		return estimator->min;
	unsigned k = MIN(estimator->k, history->count);
	double ttl = estimator->kind == ESTIMATOR_ADAPTIVE
			     ? (double)(now - history->times[0]) * estimator->alpha
			     : -(double)(now - history->times[k - 1]) / k * log1p(-estimator->rho);
	return (int64_t)CLAMP(ttl, (double)estimator->min, (double)estimator->max);
}
