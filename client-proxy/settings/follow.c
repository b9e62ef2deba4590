/* Settings on a live mount: the `config` commands, following the file, and running the rules. */
#include <string.h>

#include "client-proxy/settings/host.h"
#include "client-proxy/settings/layers.h"
#include "common/base/log.h"

#define TICK SECOND
#define SAVE_WAIT (100 * MILLISECOND) /* for an editor that has emptied the file to fill it again */

static int reload(struct settings *settings)
{
	char *why = NULL;
	int error = settings_reload(settings, &why);
	if (error) {
		g_free(settings->mistake);
		settings->mistake = why;
	}
	return error;
}

static void on_saved(void *context)
{
	struct settings *settings = context;
	if (reload(settings))
		log_line("%s; the old settings stay in force", settings->mistake);
}

/* Polling follows a symlink and a replaced file alike, and takes none of the user's inotify instances. */
static void follow_file(struct settings *settings)
{
	struct stat now = {0};
	const struct stat *seen = &settings->seen;
	stat(settings->path, &now);
	if (now.st_ino != seen->st_ino || now.st_size != seen->st_size ||
	    clock_from_timespec(now.st_ctim) != clock_from_timespec(seen->st_ctim))
		timer_within(&settings->reload, settings->loop, SAVE_WAIT, on_saved, settings);
}

static void run_rule(struct settings *settings, struct rule *rule, const double *gauges)
{
	bool wanted = false;
	if (!rule_is_disabled(rule, &settings->parsed)) {
		double reading = gauges[rule->gauge];
		if (rule->gauge == GAUGE_DISK_FREE)
			reading = host_disk_free(settings->state);
		else if (rule->gauge == GAUGE_BATTERY)
			reading = host_battery("/sys/class/power_supply");
		wanted = rule_decide(rule, reading);
	}
	if (wanted == rule->in_force)
		return;
	g_autofree char *why = NULL;
	if (!settings_switch_rule(settings, rule, wanted, &why)) {
		log_debug("rule %s is %s", rule->name, wanted ? "in force" : "lifted");
	} else if (g_strcmp0(why, settings->refusal)) {
		log_line("rule %s cannot be %s: %s", rule->name, wanted ? "applied" : "lifted", why);
		g_free(settings->refusal);
		settings->refusal = g_steal_pointer(&why);
	}
}

static void on_tick(void *context)
{
	struct settings *settings = context;
	struct readings readings = {0};
	double gauges[GAUGE_COUNT];
	settings->measure(settings->measure_context, &readings);
	meter_read(&settings->meter, &readings, clock_now(), gauges);
	for (guint i = 0; i < settings->conf->rules->len; i++)
		run_rule(settings, settings->conf->rules->pdata[i], gauges);
	follow_file(settings);
	timer_start(&settings->tick, settings->loop, TICK, on_tick, settings);
}

static void warn_of_mistake(const struct settings *settings, struct call *call)
{
	if (settings->mistake)
		call_warn(call, "%s; the old settings stay in force", settings->mistake);
}

static void serve_list(void *context, struct call *call)
{
	const struct settings *settings = context;
	warn_of_mistake(settings, call);
	for (int i = 0; i < SETTING_COUNT; i++) {
		g_autofree char *text = printable(settings->standings[i].text);
		g_autofree char *line = g_strdup_printf("%s = %s", SETTINGS[i].key, text);
		call_print(call, "%-47s # %s", line, settings->standings[i].origin);
	}
	call_finish(call);
}

/* Returns the index of the first operand's setting, or fails the call. */
static int named_setting(struct call *call, unsigned operands)
{
	if (g_strv_length((char **)call_operands(call)) != operands) {
		call_fail(call, "wrong number of operands; see 'stagefs config --help'");
		return -1;
	}
	g_autofree char *why = NULL;
	int index = setting_find(call_operands(call)[0], &why);
	if (index < 0)
		call_fail(call, "%s", why);
	return index;
}

static void serve_get(void *context, struct call *call)
{
	const struct settings *settings = context;
	int index = named_setting(call, 1);
	if (index < 0)
		return;
	g_autofree char *text = printable(settings->standings[index].text);
	call_print(call, "%s", text);
	call_finish(call);
}

static void store(struct settings *settings, struct call *call, int index, const char *value)
{
	g_autofree char *why = NULL;
	if (settings_store(settings, index, value, &why)) {
		call_fail(call, "%s", why);
		return;
	}
	const struct standing *standing = &settings->standings[index];
	if (g_str_has_prefix(standing->origin, "rule ") && g_strcmp0(standing->text, value))
		call_warn(call,
			  "saved, but %s holds %s at '%s' for now; 'config set rules.disabled %s' lifts it",
			  standing->origin, SETTINGS[index].key, standing->text,
			  standing->origin + strlen("rule "));
	call_finish(call);
}

static void serve_set(void *context, struct call *call)
{
	int index = named_setting(call, 2);
	if (index < 0)
		return;
	g_autofree char *value = g_strstrip(g_strdup(call_operands(call)[1]));
	store(context, call, index, value);
}

static void serve_reset(void *context, struct call *call)
{
	int index = named_setting(call, 1);
	if (index >= 0)
		store(context, call, index, NULL);
}

static void serve_reload(void *context, struct call *call)
{
	struct settings *settings = context;
	if (reload(settings))
		call_fail(call, "%s; the old settings stay in force", settings->mistake);
	else
		call_finish(call);
}

static json_t *describe_rule(const struct settings *settings, const struct rule *rule)
{
	json_t *sets = json_object();
	for (int i = 0; i < SETTING_COUNT; i++)
		if (rule->sets[i].text)
			json_object_set_new(sets, SETTINGS[i].key, json_name(rule->sets[i].text));
	bool disabled = rule_is_disabled(rule, &settings->parsed);
	return json_pack("{ss ss sb sb so}", "name", rule->name, "watch", gauge_name(rule->gauge), "in_force",
			 rule->in_force && !disabled, "disabled", disabled, "sets", sets);
}

static void describe(void *context, json_t *status)
{
	const struct settings *settings = context;
	json_t *rules = json_array();
	for (guint i = 0; i < settings->conf->rules->len; i++)
		json_array_append_new(rules, describe_rule(settings, settings->conf->rules->pdata[i]));
	json_object_set_new(status, "rules", rules);
	json_object_set_new(status, "settings",
			    json_pack("{so so}", "file", json_name(settings->path), "mistake",
				      json_name(settings->mistake ? settings->mistake : "")));
}

void settings_serve(struct settings *settings, struct loop *loop, struct control *control, const char *state,
		    void (*measure)(void *context, struct readings *readings), void *context)
{
	settings->loop = loop;
	settings->state = g_strdup(state);
	settings->measure = measure;
	settings->measure_context = context;
	control_add(control, "config list", serve_list, settings);
	control_add(control, "config get", serve_get, settings);
	control_add(control, "config set", serve_set, settings);
	control_add(control, "config reset", serve_reset, settings);
	control_add(control, "config reload", serve_reload, settings);
	control_add_status(control, describe, settings);
	timer_start(&settings->tick, loop, 0, on_tick, settings);
}
