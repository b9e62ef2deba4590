#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

#include "pump/watch/estimator.h"

#define NOW (1000 * DAY)

static int64_t milliseconds(enum estimator_kind kind, const struct change_times *history)
{
	struct estimator estimator = estimator_defaults;
	estimator.kind = kind;
	return (estimator_ttl(&estimator, history, NOW) + MILLISECOND / 2) / MILLISECOND;
}

static struct change_times changed_ago(int64_t earlier, int64_t later)
{
	struct change_times history = {0};
	change_times_note(&history, true, NOW - earlier, NOW - earlier);
	change_times_note(&history, true, NOW - later, NOW - later);
	change_times_note(&history, false, NOW, NOW);
	return history;
}

static void each_follows_its_formula(void **state)
{
	(void)state;
	struct change_times history = changed_ago(400 * SECOND, 100 * SECOND);
	assert_int_equal(milliseconds(ESTIMATOR_STATIC, &history), 5000);
	assert_int_equal(milliseconds(ESTIMATOR_ADAPTIVE, &history), 10000);
	assert_int_equal(milliseconds(ESTIMATOR_UPDATE_RISK, &history), 21072);
}

static void the_bounds_hold(void **state)
{
	(void)state;
	struct change_times busy = changed_ago(SECOND, 0), idle = changed_ago(900 * DAY, 800 * DAY),
			    unseen = {0};
	for (enum estimator_kind kind = ESTIMATOR_ADAPTIVE; kind <= ESTIMATOR_UPDATE_RISK; kind++) {
		assert_int_equal(milliseconds(kind, &busy), 1000);
		assert_int_equal(milliseconds(kind, &idle), 60000);
		assert_int_equal(milliseconds(kind, &unseen), 1000);
	}
}

static void update_risk_makes_do_with_one_change(void **state)
{
	(void)state;
	struct change_times history = {0};
	change_times_note(&history, false, NOW - 100 * SECOND, NOW);
	assert_int_equal(milliseconds(ESTIMATOR_UPDATE_RISK, &history), 10536);
}

static void a_wrong_clock_dates_a_change_between_two_looks(void **state)
{
	(void)state;
	struct change_times slow = changed_ago(DAY, HOUR), fast = slow;
	slow.looked = fast.looked = NOW - 30 * SECOND;
	change_times_note(&slow, true, NOW - 10 * DAY, NOW);
	change_times_note(&fast, true, NOW + 10 * DAY, NOW);
	assert_int_equal(milliseconds(ESTIMATOR_ADAPTIVE, &slow), 3000);
	assert_int_equal(fast.times[0], NOW);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(each_follows_its_formula),
		cmocka_unit_test(the_bounds_hold),
		cmocka_unit_test(update_risk_makes_do_with_one_change),
		cmocka_unit_test(a_wrong_clock_dates_a_change_between_two_looks),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
