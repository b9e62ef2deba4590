/* Settings: the file, its layers, and changing them. */
#include <errno.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include <cmocka.h>

#include "client-proxy/settings/layers.h"
#include "common/base/units.h"

struct rig {
	char *folder, *path, *why;
	struct settings *settings;
	const struct values *values;
	int changes;
};

static int set_up(void **state)
{
	struct rig *rig = *state = g_new0(struct rig, 1);
	rig->folder = g_dir_make_tmp("settings-XXXXXX", NULL);
	rig->path = g_build_filename(rig->folder, "settings.conf", NULL);
	return 0;
}

static int tear_down(void **state)
{
	struct rig *rig = *state;
	settings_free(rig->settings);
	unlink(rig->path);
	int error = rmdir(rig->folder);
	g_free(rig->folder);
	g_free(rig->path);
	g_free(rig->why);
	g_free(rig);
	return error;
}

static void count_change(void *context)
{
	((struct rig *)context)->changes++;
}

static void save(struct rig *rig, const char *text)
{
	unlink(rig->path);
	assert_true(g_file_set_contents_full(rig->path, text, -1, G_FILE_SET_CONTENTS_NONE, 0600, NULL));
}

static void load(struct rig *rig, const char *text, const char *override)
{
	if (text)
		save(rig, text);
	assert_int_equal(settings_load(rig->path, "/mnt/work", (const char *[]){override, NULL},
				       &rig->settings, &rig->why),
			 0);
	rig->values = settings_values(rig->settings);
	settings_watch(rig->settings, count_change, rig);
}

static int set(struct rig *rig, const char *key, const char *value)
{
	return settings_store(rig->settings, setting_find(key, NULL), value, &rig->why);
}

static void assert_file(struct rig *rig, const char *expected)
{
	g_autofree char *text = NULL;
	assert_true(g_file_get_contents(rig->path, &text, NULL, NULL));
	assert_string_equal(text, expected);
}

static void assert_says(struct rig *rig, const char *part)
{
	if (!strstr(rig->why, part))
		fail_msg("'%s' lacks '%s'", rig->why, part);
}

static void defaults_need_no_file(void **state)
{
	struct rig *rig = *state;
	load(rig, NULL, NULL);
	for (int i = 0; i < SETTING_COUNT; i++)
		assert_int_equal(setting_check(i, SETTINGS[i].default_text, NULL), 0);
	assert_int_equal(rig->values->cache_size, GIB);
	assert_true(rig->values->staging_enabled && rig->values->staging_allowed && rig->values->discovery);
	assert_int_equal(portion_of(rig->values->cache_prefetch, GIB), 256 * MIB);
	assert_int_equal(g_strv_length(rig->values->predict_policies), 4);
	assert_int_equal(path_rules_used(settings_path_rules(rig->settings)), 0);
}

static void a_file_reads_as_people_save_it(void **state)
{
	struct rig *rig = *state;
	load(rig,
	     "\xef\xbb\xbf; mine\r\n  Cache.Size=16 MiB  # small\r\n\r\nwrite.policy = \"Through\"\r\n"
	     "DISCOVERY\t=\tno\r\nstaging.rate = 2M/s\r\npaths.never_stage = a#b , c\\,d,\r\n",
	     NULL);
	assert_int_equal(rig->values->cache_size, 16 * MIB);
	assert_int_equal(rig->values->write_policy, WRITE_THROUGH);
	assert_int_equal(rig->values->staging_rate, 2 * MIB);
	assert_false(rig->values->discovery);
	assert_int_equal(path_rules_match(settings_path_rules(rig->settings), "a#b"), NEVER_STAGE);
	assert_int_equal(path_rules_match(settings_path_rules(rig->settings), "c,d"), NEVER_STAGE);
}

static void an_override_beats_the_file_and_set_beats_both(void **state)
{
	struct rig *rig = *state;
	load(rig, "cache.size = 2M\n", "cache.size=3M");
	assert_int_equal(rig->values->cache_size, 3 * MIB);
	assert_int_equal(set(rig, "cache.size", "4M"), 0);
	assert_int_equal(settings_reload(rig->settings, NULL), 0);
	assert_int_equal(rig->values->cache_size, 4 * MIB);
	assert_int_equal(rig->changes, 1);
	assert_int_equal(set(rig, "cache.size", NULL), 0);
	assert_int_equal(rig->values->cache_size, GIB);
}

#define RULE "# mine\n[rule r]\nwatch = battery\non = below 20%\noff = above 30\ncache.size = 8M\n"

static void set_keeps_comments_and_rules(void **state)
{
	struct rig *rig = *state;
	load(rig, "# top\ncache.size=2M  # why\ncache.size = 3M # twice\n\n" RULE, NULL);
	assert_int_equal(set(rig, "cache.size", "4M"), 0);
	assert_int_equal(set(rig, "discovery", "off"), 0);
	assert_file(rig, "# top\ncache.size = 4M  # why\ndiscovery = off\n# twice\n\n" RULE);
}

static void a_bad_value_changes_nothing(void **state)
{
	struct rig *rig = *state;
	load(rig, "cache.size = 2M\n", NULL);
	const char *bad[][2] = {{"cache.size", "lots"},		{"cache.size", "1K"},
				{"cache.policy", "mru"},	{"readahead.files", "-1"},
				{"readahead.files", "1025"},	{"staging.enabled", ""},
				{"rules.disabled", "nonesuch"}, {"paths.never-cache", "a\ncache.size = 9M"},
				{"paths.never-cache", "a #b"},	{"cache.prefetch", "101%"},
				{"cache.prefetch", "%"},	{"cache.prefetch", "nan%"},
				{"cache.prefetch", "some"}};
	for (size_t i = 0; i < G_N_ELEMENTS(bad); i++) {
		assert_int_equal(set(rig, bad[i][0], bad[i][1]), -EINVAL);
		assert_says(rig, bad[i][0]);
	}
	assert_file(rig, "cache.size = 2M\n");
	assert_int_equal(rig->changes, 0);
}

static void assert_never_staged(struct rig *rig, const char *expected)
{
	g_autofree char *patterns = g_strjoinv("|", settings_never_stage(rig->settings));
	assert_string_equal(patterns, expected);
}

static void patterns_are_read_as_people_write_them(void **state)
{
	struct rig *rig = *state;
	load(rig, NULL, NULL);
	/* The value, its patterns, and whether they draw a note. */
	const char *cases[][3] = {
		{"*.jpg *.mp4\t.cache build/ /private",
		 "*.jpg|*.mp4|.cache|build/|/private|*.jpg *.mp4\t.cache build/ /private"},
		{"*.jpg; *.iso;*.raw; old;", "*.jpg|*.iso|*.raw|old|*.jpg; *.iso;*.raw; old;"},
		{"/Clients/Smith; Jones , .old stuff/",
		 "/Clients/Smith|Jones|/Clients/Smith; Jones|.old|stuff/|.old stuff/"},
		{"a, ../b, c", "a|c", "noted"},
		{"~/elsewhere, a", "a", "noted"},
		{"\"a, b", "\"a|b", "noted"},
		{"\"*.jpg\", \"/private\"", "*.jpg|/private"},
		{"'a' “b,c”", "a|b,c|'a' “b,c”"},
		{"\"*.jpg, /private\"", "*.jpg|/private"},
		{"[\"*.jpg\", \"[ab]\"], [x, y]", "*.jpg|[ab]|x|y"},
		{"*.{jpg, png},a", "*.jpg|*.png|a"},
		{"photos\\raw\\*.cr2", "photos/raw/*.cr2"},
		{"/mnt/work/photos, /mnt/workshop", "/mnt/work/photos|/photos|/mnt/workshop"},
		{"[a-c]*, a\\,b, \\*, {x}, it's, [._]x]", "[a-c]*|a,b|\\*|{x}|it's|[._]x]"},
		{"My Documents/old, a\\ b", "My Documents/old|a\\ b"},
		{"priv\xe9", "priv\xe9|priv\xc3\xa9|prive\xcc\x81"},
		{"Screenshot *.png", "Screenshot *.png", "noted"},
		{"a;b", "a;b", "noted"},
		{"!inbox", "!inbox", "noted"},
	};
	for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
		g_autofree char *line = g_strconcat("paths.never-stage = ", cases[i][0], NULL);
		save(rig, line);
		assert_int_equal(settings_refresh(rig->settings), 0);
		assert_never_staged(rig, cases[i][1]);
		assert_int_equal(settings_report(rig->settings).notes->len, cases[i][2] != NULL);
	}
	const char *refused[][2] = {
		{"../a", "'..'"},
		{"\"a, b", "not closed"},
		{"~/elsewhere", "not inside /mnt/work"},
		{"{a,b,c,d}{a,b,c,d}{a,b,c,d}{a,b,c,d}{a,b,c,d}{a,b,c,d}{a,b,c,d}", "more than"}};
	for (size_t i = 0; i < G_N_ELEMENTS(refused); i++) {
		assert_int_equal(set(rig, "paths.never-stage", refused[i][0]), -EINVAL);
		assert_says(rig, refused[i][1]);
	}
}

static void a_useless_pattern_does_not_stop_a_mount(void **state)
{
	struct rig *rig = *state;
	load(rig, "paths.never-stage = ~/photos, a\n", "paths.never-cache=../b");
	assert_never_staged(rig, "a");
	assert_int_equal(set(rig, "cache.size", "2M"), 0);
	const GPtrArray *notes = settings_report(rig->settings).notes;
	assert_int_equal(notes->len, 2);
	assert_non_null(strstr(notes->pdata[0], "paths.never-stage: '~/photos' is not inside"));
}

static void a_repeated_key_adds_patterns_or_draws_a_note(void **state)
{
	struct rig *rig = *state;
	load(rig,
	     "paths.never-stage = a\ncache.size = 2M\npaths.never-stage = \"b\"\ncache.size\xc2\xa0= "
	     "3\xc2\xa0M\n",
	     NULL);
	assert_never_staged(rig, "a|b");
	assert_int_equal(rig->values->cache_size, 3 * MIB);
	const GPtrArray *notes = settings_report(rig->settings).notes;
	assert_int_equal(notes->len, 1);
	assert_non_null(strstr(notes->pdata[0], "line 2 has no effect, because line 4 sets cache.size"));
	assert_int_equal(set(rig, "paths.never-stage", "c"), 0);
	assert_never_staged(rig, "c");
}

static void a_mistake_names_its_line_and_leaves_the_old_settings(void **state)
{
	struct rig *rig = *state;
	load(rig, "cache.size = 2M\n", NULL);
	const char *mistakes[][2] = {
		{"cache.size = 5M\n\ncache.policy = best", "line 3: cache.policy: 'best'"},
		{"cache.sise = 5M", "line 1: there is no setting 'cache.sise'"},
		{"#\ncache.size 5M", "line 2: 'cache.size 5M' has no value"},
		{"version = 2\nnew.thing = 1", "line 1: version"},
		{"[rules]", "line 1: '[rules]' is not a heading"},
		{"\n[rule r]\nwatch = battery\non = below 3\n", "line 2: rule r needs a line 'off"},
		{"[rule r]\non = below 3\nwatch = moon\noff = above 4", "line 3: watch: 'moon'"},
		{"[rule r]\nwatch = disk.free\non = below 3ms\noff = above 4G", "line 3: on: '3ms'"},
		{"[rule r]\nwatch = battery\non = below 30\noff = above 20",
		 "line 4: off: rule r would flap"},
		{"[rule r]\nwatch = battery\non = below 20\noff = above 30", "line 1: rule r sets nothing"},
		{RULE "rules.disabled = r", "line 7: rules.disabled"},
	};
	for (size_t i = 0; i < G_N_ELEMENTS(mistakes); i++) {
		save(rig, mistakes[i][0]);
		assert_int_equal(settings_reload(rig->settings, &rig->why), -EINVAL);
		assert_says(rig, mistakes[i][1]);
		assert_int_equal(set(rig, "discovery", "off"), -EINVAL);
		assert_file(rig, mistakes[i][0]);
	}
	assert_int_equal(rig->values->cache_size, 2 * MIB);
	assert_int_equal(rig->changes, 0);
}

static int refuse_gds(G_GNUC_UNUSED void *context, const struct values *proposed, char **why)
{
	if (proposed->cache_policy != CACHE_GDS)
		return 0;
	*why = g_strdup("not today");
	return -EPERM;
}

static void a_module_can_refuse_a_change(void **state)
{
	struct rig *rig = *state;
	load(rig, NULL, NULL);
	settings_add_validator(rig->settings, refuse_gds, NULL);
	assert_int_equal(set(rig, "cache.policy", "gds"), -EPERM);
	assert_int_equal(access(rig->path, F_OK), -1);
	save(rig, "\ncache.policy = gds\n");
	assert_int_equal(settings_reload(rig->settings, &rig->why), -EPERM);
	assert_says(rig, "cache.policy (line 2): not today");
	assert_int_equal(rig->values->cache_policy, CACHE_LRU);
}

static void a_rule_applies_over_the_user_until_lifted_or_disabled(void **state)
{
	struct rig *rig = *state;
	load(rig, RULE, "cache.size=3M");
	assert_int_equal(settings_switch_rule(rig->settings, conf_rule(rig->settings->conf, "r"), true, NULL),
			 0);
	assert_int_equal(settings_reload(rig->settings, NULL), 0);
	assert_int_equal(rig->values->cache_size, 8 * MIB);
	assert_int_equal(
		settings_switch_rule(rig->settings, conf_rule(rig->settings->conf, "r"), false, NULL), 0);
	assert_int_equal(rig->values->cache_size, 3 * MIB);

	assert_int_equal(
		settings_switch_rule(rig->settings, conf_rule(rig->settings->conf, "near-pump"), true, NULL),
		0);
	assert_true(!rig->values->staging_enabled && rig->values->staging_allowed);
	assert_int_equal(set(rig, "rules.disabled", "near-pump"), 0);
	assert_true(rig->values->staging_enabled);
	assert_int_equal(rig->changes, 4);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test_setup_teardown(defaults_need_no_file, set_up, tear_down),
		cmocka_unit_test_setup_teardown(a_file_reads_as_people_save_it, set_up, tear_down),
		cmocka_unit_test_setup_teardown(an_override_beats_the_file_and_set_beats_both, set_up,
						tear_down),
		cmocka_unit_test_setup_teardown(set_keeps_comments_and_rules, set_up, tear_down),
		cmocka_unit_test_setup_teardown(a_bad_value_changes_nothing, set_up, tear_down),
		cmocka_unit_test_setup_teardown(patterns_are_read_as_people_write_them, set_up, tear_down),
		cmocka_unit_test_setup_teardown(a_useless_pattern_does_not_stop_a_mount, set_up, tear_down),
		cmocka_unit_test_setup_teardown(a_repeated_key_adds_patterns_or_draws_a_note, set_up,
						tear_down),
		cmocka_unit_test_setup_teardown(a_mistake_names_its_line_and_leaves_the_old_settings, set_up,
						tear_down),
		cmocka_unit_test_setup_teardown(a_module_can_refuse_a_change, set_up, tear_down),
		cmocka_unit_test_setup_teardown(a_rule_applies_over_the_user_until_lifted_or_disabled, set_up,
						tear_down),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
