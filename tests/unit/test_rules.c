/* Rules with two marks, what they watch, and rules by path pattern. */
#include <errno.h>
#include <glib/gstdio.h>
#include <math.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include <cmocka.h>

#include "client-proxy/settings/conf.h"
#include "client-proxy/settings/host.h"
#include "client-proxy/settings/path_rules.h"
#include "common/base/units.h"

static void the_stock_rule_does_not_flap(G_GNUC_UNUSED void **state)
{
	struct conf *conf;
	assert_int_equal(conf_parse((char *[]){NULL}, &conf, NULL), 0);
	struct rule *rule = conf_rule(conf, "near-pump");
	/* The pump's latency in milliseconds, with the surrogate's at 2. */
	const int pump[] = {60, 5, 7, 5, 3, 5, 3, 7, 5, 9, 7, 5, 1, 0};
	char seen[G_N_ELEMENTS(pump) + 1] = "";
	struct meter meter = {0};
	for (size_t i = 0; i < G_N_ELEMENTS(pump); i++) {
		double gauges[GAUGE_COUNT];
		meter_read(&meter, &(struct readings){pump[i] * MILLISECOND, 2 * MILLISECOND, 0, 0}, 0,
			   gauges);
		rule->in_force = rule_decide(rule, gauges[rule->gauge]);
		seen[i] = rule->in_force ? '#' : '.';
	}
	assert_string_equal(seen, "....#####...#.");
	conf_free(conf);
}

static void a_rule_of_the_same_name_replaces_the_stock_one(G_GNUC_UNUSED void **state)
{
	char *lines[] = {"[Rule Near-Pump]", "watch = latency.ratio", "on = below 1.5x",
			 "off = above 3",    "staging.rate = 1M",     NULL};
	struct conf *conf;
	assert_int_equal(conf_parse(lines, &conf, NULL), 0);
	assert_int_equal(conf->rules->len, 3);
	assert_int_equal(conf_rule(conf, "near-pump")->gauge, GAUGE_LATENCY_RATIO);
	conf_free(conf);
}

static void assert_explained(const struct conf *conf, const char *name, const char *expected)
{
	g_autofree char *text = rule_explain(conf_rule(conf, name));
	assert_string_equal(text, expected);
}

static void the_stock_rules_spare_a_metered_link_and_a_low_battery(G_GNUC_UNUSED void **state)
{
	struct conf *conf;
	assert_int_equal(conf_parse((char *[]){NULL}, &conf, NULL), 0);
	struct rule *metered = conf_rule(conf, "metered-link"), *battery = conf_rule(conf, "battery-saver");
	assert_true(rule_decide(metered, 1) && !rule_decide(metered, 0) && !rule_decide(metered, NAN));
	metered->in_force = true;
	assert_true(rule_decide(metered, 1) && !rule_decide(metered, 0));
	assert_true(battery->gauge == GAUGE_BATTERY && rule_decide(battery, 19) &&
		    !rule_decide(battery, 100));
	assert_explained(conf, "battery-saver", "prefetching, because the battery is low");
	assert_explained(conf, "near-pump", "staging, because the desktop is about as near as a surrogate");
	assert_int_equal(mark_parse(GAUGE_METERED, "above 1", &metered->on, NULL), -EINVAL);
	conf_free(conf);
}

static void marks_are_in_their_gauges_units(G_GNUC_UNUSED void **state)
{
	struct mark mark;
	assert_int_equal(mark_parse(GAUGE_DISK_FREE, "Below 2G", &mark, NULL), 0);
	assert_true(!mark.above && mark.level == 2.0 * GIB);
	assert_int_equal(mark_parse(GAUGE_LATENCY_DIFFERENCE, "above -5ms", &mark, NULL), 0);
	assert_true(mark.above && mark.level == -5.0 * MILLISECOND);
	assert_int_equal(mark_parse(GAUGE_REQUEST_RATE, "above 50 /s", &mark, NULL), 0);
	assert_int_equal(mark_parse(GAUGE_REQUEST_RATE, "above 50%", &mark, NULL), -EINVAL);
	assert_int_equal(mark_parse(GAUGE_BATTERY, "below nan", &mark, NULL), -EINVAL);
	assert_int_equal(mark_parse(GAUGE_BATTERY, "20", &mark, NULL), -EINVAL);
}

static void rates_forget_what_left_their_window(G_GNUC_UNUSED void **state)
{
	struct meter meter = {0};
	double gauges[GAUGE_COUNT], seen[16];
	for (int second = 0; second < 16; second++) {
		struct readings readings = {60, 20, second < 2 ? 0 : 1000, 3 * second};
		meter_read(&meter, &readings, second * SECOND, gauges);
		seen[second] = gauges[GAUGE_REQUEST_RATE];
	}
	assert_true(isnan(seen[0]) && seen[1] == 0 && seen[2] == 500 && seen[11] == 100 && seen[12] == 0);
	assert_true(gauges[GAUGE_EVICTION_RATE] == 3 && gauges[GAUGE_LATENCY_RATIO] == 3);
}

static void put(const char *top, const char *supply, const char *name, const char *text)
{
	g_autofree char *folder = g_build_filename(top, supply, NULL),
			*path = g_build_filename(folder, name, NULL);
	if (text) {
		g_mkdir(folder, 0700);
		g_remove(path);
		assert_true(g_file_set_contents_full(path, text, -1, G_FILE_SET_CONTENTS_NONE, 0600, NULL));
	} else {
		g_remove(path);
		g_rmdir(folder);
	}
}

static void the_battery_counts_only_while_it_discharges(G_GNUC_UNUSED void **state)
{
	const char *files[][3] = {
		{"AC", "type", "Mains\n"},	  {"mouse", "type", "Battery\n"},
		{"mouse", "scope", "Device\n"},	  {"mouse", "capacity", "1\n"},
		{"BAT0", "type", "Battery\n"},	  {"BAT0", "capacity", "15\n"},
		{"BAT0", "status", "Charging\n"},
	};
	g_autofree char *top = g_dir_make_tmp("supplies-XXXXXX", NULL);
	assert_true(isnan(host_battery(top)) && host_disk_free(top) > 0);
	for (size_t i = 0; i < G_N_ELEMENTS(files); i++)
		put(top, files[i][0], files[i][1], files[i][2]);
	assert_true(host_battery(top) == 100);
	put(top, "BAT0", "status", "Discharging\n");
	assert_true(host_battery(top) == 15);
	for (size_t i = 0; i < G_N_ELEMENTS(files); i++)
		put(top, files[i][0], files[i][1], NULL);
	assert_int_equal(g_rmdir(top), 0);
}

static bool matches(char *pattern, const char *path)
{
	char *none[] = {NULL};
	struct path_rules *rules = path_rules_new(none, (char *[]){pattern, NULL}, none);
	unsigned found = path_rules_match(rules, path);
	path_rules_unref(rules);
	return found == NEVER_CACHE;
}

static void patterns_cover_what_lies_below_them(G_GNUC_UNUSED void **state)
{
	assert_true(matches("*.iso", "a/b/disk.iso") && matches("*.iso", "x.iso/inside"));
	assert_false(matches("*.iso", "a/disk.iso.txt"));
	assert_true(matches("build/", "src/build/a.o") && matches("/build", "build/a.o"));
	assert_false(matches("/build", "src/build/a.o") || matches("a/b", "x/a/b") || matches("a/b", "a"));
	assert_true(matches("a/**/z", "a/z") && matches("a/**/z/q", "a/z/b/z/q/file"));
	assert_false(matches("a/*/z", "a/b/c/z"));
	assert_true(matches("caf?", "caf\xe9") && matches("/", "anything") && matches("*", ".hidden"));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(the_stock_rule_does_not_flap),
		cmocka_unit_test(a_rule_of_the_same_name_replaces_the_stock_one),
		cmocka_unit_test(the_stock_rules_spare_a_metered_link_and_a_low_battery),
		cmocka_unit_test(marks_are_in_their_gauges_units),
		cmocka_unit_test(rates_forget_what_left_their_window),
		cmocka_unit_test(the_battery_counts_only_while_it_discharges),
		cmocka_unit_test(patterns_cover_what_lies_below_them),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
